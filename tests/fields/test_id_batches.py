"""A column of ids gives what its ids give one at a time."""

import pickle
import random

import pytest

from sqla_searchcrypt import InvalidValue, Keyring, tenant
from sqla_searchcrypt.crypto.id_codec import SCHEMES, new_uuid7
from sqla_searchcrypt.fields.id_field import IdField, NoncedIdField


@pytest.fixture(autouse=True)
def keys():
    with tenant(Keyring({1: bytes(range(32))})):
        yield


def check(field, stored):
    for values in ([], stored[:3], stored, (None, *stored, None), [None] * 50):
        expected = [field.to_external(value) for value in values]
        with pytest.MonkeyPatch.context() as patch:
            if len(values) >= len(stored):
                patch.setattr(field, "to_external", None)
            assert pickle.loads(pickle.dumps(field.to_external_many(values))) == expected


@pytest.mark.parametrize("scheme", SCHEMES)
def test_batches_agree_with_single_ids(scheme):
    ids = [new_uuid7() for _ in range(99)] if scheme == "uuid7" else [*range(99), 2**60 - 1]
    check(IdField("t", "id", scheme, 1, None), ids)


@pytest.mark.parametrize("scheme", ["uuid8", "aes", "cycle-walk"])
def test_batches_agree_where_rows_store_nonces(scheme):
    low, high = (0, 2**62) if scheme == "uuid8" else (-(2**63), 2**63)
    nonces = random.Random(1)
    pairs = [f"1{n:019}:{nonces.randrange(low, high)}" for n in range(99)]
    check(NoncedIdField("t", "id", scheme, 1, None), pairs)


@pytest.mark.parametrize("bad", [-1, 2**60, 2**64, "7", 1.0, True])
def test_a_batch_refuses_what_a_single_id_does(bad):
    with pytest.raises(InvalidValue, match=r"t\.id: an id must be"):
        IdField("t", "id", "uuid8", 1, None).to_external_many([*range(99), bad])
