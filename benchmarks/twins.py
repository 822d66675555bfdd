"""The same rows and queries in plaintext and encrypted, each in a process of its own."""

import gc
import hashlib
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

from sqlalchemy import create_engine
from sqlalchemy.orm import DeclarativeBase, Session

from benchmarks.filling import fill
from benchmarks.timing import medians
from benchmarks.workers import Worker


class Twin:
    """A subclass declares a table, gives its values, and has a method for each query.

    A query takes a Session and returns a list. Both twins draw the same numbers from
    `self.random`, so that their answers can be compared.
    """

    compared = ("id",)
    """The attributes of a loaded object that must be the same in both twins."""

    def __init__(self, url, name, rows, encrypted, **settings):
        class Base(DeclarativeBase):
            pass

        self.engine = create_engine(url)
        self.rows = rows
        self.random = random.Random(0)
        self.Base, self.name = Base, name
        self.Model = self.model(name, self.columns(_package() if encrypted else None, **settings))

    def columns(self, sc):
        """`sc` is the package, or None for plaintext, whose process never imports it."""
        raise NotImplementedError

    def values(self, numbers):
        """Those rows' values by column, with ids as they are stored."""
        raise NotImplementedError

    def model(self, name, columns):
        return type(name, (self.Base,), {"__tablename__": name, **columns})

    def fill(self):
        fill(self.engine, self.Model.__table__, self.rows, self.values)

    def timed(self, query, count):
        """The seconds for one statement, and a digest of the answers. Writes are rolled back."""
        run = getattr(self, query)
        if count == 1:
            gc.collect()  # Of the last round's objects, which may be a whole table's.
        with Session(self.engine) as session:
            session.connection()
            started = time.perf_counter()
            answers = [run(session) for _ in range(count)]
            elapsed = time.perf_counter() - started
            assert any(answers), f"{query} found nothing"
            shown = [sorted(map(self.shown, answer)) for answer in answers]
        return elapsed / count, hashlib.sha256(repr(shown).encode()).digest()

    def shown(self, found):
        is_object = isinstance(found, self.Model)
        return [getattr(found, name) for name in self.compared] if is_object else found

    def size(self):
        return self.rows

    def cells_decrypted(self, query, count):
        """How many different cells one statement decrypts, on average."""
        from sqla_searchcrypt.fields.field import Field

        seen, total = set(), 0
        one, many = Field.decrypt, Field.decrypt_many

        def decrypt(field, cell, *rest, **options):
            seen.add(bytes(cell))
            return one(field, cell, *rest, **options)

        def decrypt_many(field, cells, *rest, **options):
            seen.update(map(bytes, cells))
            return many(field, cells, *rest, **options)

        with patch.multiple(Field, decrypt=decrypt, decrypt_many=decrypt_many):
            for _ in range(count):
                # A new engine, since a cached statement may hold the methods themselves.
                with Session(create_engine(self.engine.url)) as session:
                    found = getattr(self, query)(session)
                assert len(seen) >= len(found), "some cells were decrypted without being counted"
                total += len(seen)
                seen.clear()
        return total / count


def _package():
    import sqla_searchcrypt as sc

    sc.configure(sc.Keyring.parse(os.environ["BENCHMARK_KEY"]))
    sc.warm_up()
    return sc


@contextmanager
def started(kind, url, variants):
    """Yields a worker with a filled table for each name. `variants` has their arguments."""
    with ExitStack() as stack, ThreadPoolExecutor(os.cpu_count()) as threads:

        def start(name):
            worker = stack.enter_context(Worker(url, name, kind=kind, **variants[name]))
            worker.call("fill")
            return worker

        yield dict(zip(variants, list(threads.map(start, variants)), strict=True))


def pair(rows, suffix=""):
    """The variants `ours` and `plain`."""
    return {
        f"ours{suffix}": {"rows": rows, "encrypted": True},
        f"plain{suffix}": {"rows": rows, "encrypted": False},
    }


def race(workers, rounds, query, count=1):
    """Each worker's median seconds. Those with as many rows must give the same answers."""
    answers = {name: [] for name in workers}

    def measure(name):
        seconds, digest = workers[name].call("timed", query, count)
        answers[name].append(digest)
        return seconds

    times = medians({name: partial(measure, name) for name in workers}, rounds)
    expected = {}
    for name, worker in workers.items():
        same_size = expected.setdefault(worker.call("size"), answers[name])
        assert answers[name] == same_size, f"{query}: the twins' answers differ"
    return times
