"""Keys as text, in the forms in which editors and shells save them.

Any part of the text may be a secret, so errors give an entry's position and never quote it.
"""

import codecs
import re
from contextlib import suppress
from typing import NamedTuple

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.id_entries import ID_ENTRY_START, IdColumn, IdSecrets, parse_id_entry

KEY_BYTES = 32
MAX_KEY_ID = 65535
MAX_TEXT_BYTES = 64 * 1024
HOW_TO_MAKE_A_KEY = (
    "If nothing is encrypted yet, make a key with `searchcrypt keygen`;"
    " otherwise only the key that encrypted it will do."
)

_QUOTES = {'""', "''", "\u201c\u201d", "\u2018\u2019"}
_HEX = re.compile(r"[0-9a-fA-F]+")
_SPELLS_A_KEY = re.compile(r"(?:[0-9a-fA-F]\W?){60}|^[\w+/-]{43}=$")
_NUMBERED = re.compile(r"([0-9]+)\s*:(.*)", re.DOTALL)
_PRIMARY = re.compile(r"primary\s*=\s*([0-9]+)", re.IGNORECASE)
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISTAKES = (
    (r"arn:|alias/", "names a KMS key, which is not a key itself (see KmsProvider)"),
    (r"-----BEGIN", "is a PEM block"),
    (r"#", "is a comment"),
    (r"(export\s+)?[A-Z_]+=\S", "starts with a variable's name; give only what follows the `=`"),
    (r"0[xX][0-9a-fA-F]+$", "starts with `0x`; leave that out"),
    (r"[\w+/-]{43}=$", "looks like base64; write the same 32 bytes in hex"),
    (r"[\"']|.*[\"']$", "has a stray quote"),
    (r"[0-9a-fA-F]{64}[\s;]", "has more after the key; separate keys with commas"),
    (r"[0-9a-fA-F\s]+$", "has spaces inside it"),
    (r".*[^\t -~]", "has invisible or non-ASCII characters"),
)


class Parsed(NamedTuple):
    masters: dict[int, bytes]
    primary: int | None
    for_ids: dict[IdColumn, IdSecrets]


def parse_keys(source: str | bytes) -> Parsed:
    entries = _entries(source)
    keys: dict[int, bytes] = {}
    for_ids: dict[IdColumn, IdSecrets] = {}
    primary = None
    for position, entry in enumerate(entries, start=1):
        where = f"Entry {position} of the keys" if len(entries) > 1 else "The key"
        if match := _PRIMARY.fullmatch(entry):
            if primary is not None:
                raise KeyUnavailable(f"{where} names a second primary. Keep one `primary=<id>`.")
            primary = _key_id(match[1], where)
        elif match := ID_ENTRY_START.match(entry):
            of, secrets = parse_id_entry(_key_id(match[1], where), entry[match.end() :], where)
            if of in for_ids:
                raise KeyUnavailable(f"{where} repeats {of}. Keep the one that is in use.")
            for_ids[of] = secrets
        elif match := _NUMBERED.fullmatch(entry):
            key_id = _key_id(match[1], where)
            if key_id in keys:
                raise KeyUnavailable(
                    f"{where} repeats the id {key_id}. A key that is in use must keep its id;"
                    " give a new key one that no key has had."
                )
            keys[key_id] = _key(_unquote(match[2]), where)
        else:
            keys[1] = _key(entry, where)
            if len(entries) > 1:
                raise KeyUnavailable(
                    f"{where} has no id. Write several as `2:<hex>,1:<hex>`; a key that was used"
                    " with no id is key 1."
                )
    return Parsed(keys, primary, for_ids)


def _entries(source: object) -> list[str]:
    if not isinstance(source, str | bytes):
        raise KeyUnavailable(f"Keys must be text, not {type(source).__name__}. {HOW_TO_MAKE_A_KEY}")
    if len(source) > MAX_TEXT_BYTES:
        raise KeyUnavailable(f"The keys are longer than the limit of {MAX_TEXT_BYTES:,} bytes.")
    text = source if isinstance(source, str) else decode_text(source)
    parts = re.split(r"[,\r\n]", _unquote(text.lstrip("\ufeff")))
    return [entry for entry in map(_unquote, parts) if entry]


def decode_text(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    # Keys are ASCII, so a zero in the first two bytes can only be UTF-16 without its mark.
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    with suppress(UnicodeError):
        return data.decode(encoding)
    raise KeyUnavailable("The keys are not UTF-8 or UTF-16 text; write raw bytes in hex.")


def _unquote(text: str) -> str:
    text = text.strip()
    inner = text[1:-1]
    # In `"a","b"` the outer quotes are not a pair.
    if text[:1] + text[1:][-1:] in _QUOTES and text[0] not in inner:
        return inner.strip()
    return text


def _key_id(digits: str, where: str) -> int:
    if len(digits) > len(str(MAX_KEY_ID)) or not 1 <= int(digits) <= MAX_KEY_ID:
        raise KeyUnavailable(f"{where} has an id outside 1 to {MAX_KEY_ID}.")
    return int(digits)


def _key(text: str, where: str) -> bytes:
    if len(text) == 2 * KEY_BYTES and _HEX.fullmatch(text):
        return bytes.fromhex(text)
    # A key that is only written down wrongly must be put right, and not replaced.
    advice = "" if _SPELLS_A_KEY.search(text) else f" {HOW_TO_MAKE_A_KEY}"
    raise KeyUnavailable(f"{where} {_mistake(text)}. A key is 64 hex digits.{advice}")


def _mistake(text: str) -> str:
    if not text:
        return "is empty"
    if _HEX.fullmatch(text):
        return f"has {len(text)} hex digits"
    for pattern, mistake in _MISTAKES:
        if re.match(pattern, text):
            return mistake
    return "is not hex, and a passphrase cannot serve as a key"
