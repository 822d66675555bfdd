"""The nine tables of TPC-C, and seeded rows for them."""

import random
from datetime import datetime
from decimal import Decimal
from itertools import product

from sqlalchemy import DateTime, Integer, Numeric, String

from benchmarks.tpc.profiles import Schema, key, reference

MONEY, RATE = Numeric(12, 2), Numeric(4, 4)
WAREHOUSES, DISTRICTS = (1, 2), (1, 2)
SURNAMES = ["BARBARBAR", "BAROUGHTABLE", "PRIPRESESE"]
OPENED = datetime(2024, 1, 2, 9, 30)


def _address(prefix):
    lengths = {"street_1": 20, "street_2": 20, "city": 20, "state": 2, "zip": 9}
    return {f"{prefix}_{part}": String(length) for part, length in lengths.items()}


def declare(profile):
    schema = Schema(profile)
    schema.add(
        "warehouse",
        key("w_id"),
        sensitive={"w_ytd": MONEY, "w_tax": RATE},
        other={"w_name": String(10), **_address("w")},
    )
    schema.add(
        "district",
        *map(key, ["d_w_id", "d_id"]),
        sensitive={"d_ytd": MONEY, "d_tax": RATE},
        other={"d_name": String(10), **_address("d"), "d_next_o_id": Integer()},
    )
    schema.add(
        "customer",
        *map(key, ["c_w_id", "c_d_id", "c_id"]),
        sensitive={
            "c_first": String(16),
            "c_middle": String(2),
            "c_last": String(16),
            **_address("c"),
            "c_phone": String(16),
            "c_credit": String(2),
            "c_credit_lim": MONEY,
            "c_discount": RATE,
            "c_balance": MONEY,
            "c_ytd_payment": MONEY,
            "c_data": String(500),
        },
        other={"c_since": DateTime(), "c_payment_cnt": Integer(), "c_delivery_cnt": Integer()},
    )
    schema.add(
        "history",
        *map(reference, ["h_c_w_id", "h_c_d_id", "h_c_id", "h_w_id", "h_d_id"]),
        sensitive={"h_amount": Numeric(6, 2)},
        other={"h_date": DateTime(), "h_data": String(24)},
    )
    schema.add("new_order", *map(key, ["no_w_id", "no_d_id", "no_o_id"]))
    schema.add(
        "orders",
        *map(key, ["o_w_id", "o_d_id", "o_id"]),
        reference("o_c_id"),
        other={
            "o_entry_d": DateTime(),
            "o_carrier_id": Integer(),
            "o_ol_cnt": Integer(),
            "o_all_local": Integer(),
        },
    )
    schema.add(
        "order_line",
        *map(key, ["ol_w_id", "ol_d_id", "ol_o_id", "ol_number"]),
        *map(reference, ["ol_i_id", "ol_supply_w_id"]),
        sensitive={"ol_amount": Numeric(6, 2)},
        other={"ol_delivery_d": DateTime(), "ol_quantity": Integer(), "ol_dist_info": String(24)},
    )
    schema.add(
        "item",
        key("i_id"),
        sensitive={"i_price": Numeric(5, 2)},
        other={"i_im_id": Integer(), "i_name": String(24), "i_data": String(50)},
    )
    schema.add(
        "stock",
        *map(key, ["s_w_id", "s_i_id"]),
        other={
            **{name: Integer() for name in ("s_quantity", "s_ytd", "s_order_cnt", "s_remote_cnt")},
            **{f"s_dist_{number:02}": String(24) for number in DISTRICTS},
            "s_data": String(50),
        },
    )
    return schema


def rows(customers=9, items=20):
    """Returns each table's rows. Each customer has one order, and the last third are new."""
    draw, found = random.Random(1), {}

    def add(table, prefix, **values):
        row = {f"{prefix}_{name}": value for name, value in values.items()}
        found.setdefault(table, []).append(row)

    def address():
        street = f"{draw.randint(1, 99)} Mill Lane"
        return {
            "street_1": street,
            "street_2": "",
            "city": "Ely",
            "state": "NV",
            "zip": "893011111",
        }

    def scaled(most, digits):
        return Decimal(draw.randint(1, most)).scaleb(-digits)

    for i in range(1, items + 1):
        data = draw.choice(["ORIGINAL make", "a copy"])
        add("item", "i", id=i, im_id=i, name=f"item {i}", price=scaled(9999, 2), data=data)
        for w in WAREHOUSES:
            notes = {f"dist_{d:02}": f"shelf {w}.{d}.{i}" for d in DISTRICTS}
            counts = {"quantity": draw.randint(10, 30), "ytd": 0, "order_cnt": 0, "remote_cnt": 0}
            add("stock", "s", w_id=w, i_id=i, data=data, **notes, **counts)
    for w in WAREHOUSES:
        add("warehouse", "w", id=w, name=f"W{w}", tax=scaled(2000, 4), ytd=300_000, **address())
    for w, d in product(WAREHOUSES, DISTRICTS):
        money = {"tax": scaled(2000, 4), "ytd": 30_000}
        add(
            "district",
            "d",
            w_id=w,
            id=d,
            name=f"D{d}",
            next_o_id=customers + 1,
            **money,
            **address(),
        )
    for w, d, c in product(WAREHOUSES, DISTRICTS, range(1, customers + 1)):
        names = {"first": f"N{draw.randrange(10**6)}", "middle": "OE", "last": SURNAMES[c % 3]}
        money = {
            "credit_lim": 50_000,
            "discount": scaled(5000, 4),
            "balance": -10,
            "ytd_payment": 10,
        }
        counts = {"payment_cnt": 1, "delivery_cnt": 0, "since": OPENED}
        rest = {"phone": f"555{c:07}", "credit": "GC" if c % 2 else "BC", "data": "x" * 490}
        add("customer", "c", w_id=w, d_id=d, id=c, **names, **money, **counts, **rest, **address())
        payer = {"c_w_id": w, "c_d_id": d, "c_id": c}
        add("history", "h", w_id=w, d_id=d, date=OPENED, amount=10, data="opening", **payer)
        is_new = c > customers * 2 // 3
        order = {
            "entry_d": OPENED,
            "carrier_id": None if is_new else 1,
            "ol_cnt": 5,
            "all_local": 1,
        }
        add("orders", "o", w_id=w, d_id=d, id=c, c_id=c, **order)
        if is_new:
            add("new_order", "no", w_id=w, d_id=d, o_id=c)
        for number in range(1, 6):
            line = {
                "i_id": draw.randint(1, items),
                "supply_w_id": w,
                "quantity": 5,
                "dist_info": "-",
            }
            line |= {"amount": scaled(99_999, 2), "delivery_d": None if is_new else OPENED}
            add("order_line", "ol", w_id=w, d_id=d, o_id=c, number=number, **line)
    return found
