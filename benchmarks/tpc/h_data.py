"""Seeded rows for the tables of TPC-H.

Each column draws from a few values, among them those that the queries ask for, so that even a
few hundred orders give every query an answer.
"""

import random
from datetime import date, timedelta
from decimal import Decimal

REGIONS = ["AMERICA", "ASIA", "EUROPE", "MIDDLE EAST"]
NATIONS = [("BRAZIL", 0), ("CANADA", 0), ("INDIA", 1), ("JAPAN", 1), ("FRANCE", 2), ("GERMANY", 2)]
NATIONS += [("SAUDI ARABIA", 3)]
COLOURS = ["forest", "green", "ivory", "plum"]
TYPES = [
    "ECONOMY ANODIZED STEEL",
    "PROMO PLATED BRASS",
    "MEDIUM POLISHED TIN",
    "LARGE PLATED BRASS",
]
PACKAGES = [("Brand#12", "SM BOX", 3), ("Brand#23", "MED BOX", 9), ("Brand#34", "LG BOX", 15)]
PACKAGES += [("Brand#45", "JUMBO JAR", 15), ("Brand#34", "LG PACK", 49)]
PRIORITIES = ["1-URGENT", "2-HIGH", "3-MEDIUM", "5-LOW"]
TODAY = date(1995, 6, 17)


def rows(orders=300):
    """Returns each table's rows, with referenced tables first."""
    draw = random.Random(1)
    suppliers = [_supplier(draw, key) for key in range(1, max(14, orders // 150) + 1)]
    parts = [_part(draw, key) for key in range(1, orders // 8 + 1)]
    offers = [
        {
            "ps_partkey": part["p_partkey"],
            "ps_suppkey": supplier["s_suppkey"],
            "ps_availqty": draw.randint(1, 200),
            "ps_supplycost": _cents(draw, 1, 1000),
            "ps_comment": "in stock",
        }
        for part in parts
        for supplier in draw.sample(suppliers, 4)
    ]
    customers = [_customer(draw, key) for key in range(1, orders // 6 + 1)]
    buyers = [customer["c_custkey"] for customer in customers if customer["c_custkey"] % 3]
    placed = [_order(draw, key, buyers, parts, offers) for key in range(1, orders + 1)]
    return {
        "region": [
            {"r_regionkey": key, "r_name": name, "r_comment": "a region"}
            for key, name in enumerate(REGIONS)
        ],
        "nation": [
            {"n_nationkey": key, "n_name": name, "n_regionkey": region, "n_comment": "a nation"}
            for key, (name, region) in enumerate(NATIONS)
        ],
        "part": parts,
        "supplier": suppliers,
        "partsupp": offers,
        "customer": customers,
        "orders": [order for order, _ in placed],
        "lineitem": [line for _, lines in placed for line in lines],
    }


def _cents(draw, low, high):
    return Decimal(draw.randint(low * 100, high * 100)).scaleb(-2)


def _contact(draw, prefix, title, key):
    nation = key % len(NATIONS)
    return {
        f"{prefix}_name": f"{title}#{key:09}",
        f"{prefix}_address": f"{draw.randint(1, 999)} Harbour Road",
        f"{prefix}_nationkey": nation,
        f"{prefix}_phone": f"{13 + 2 * nation}-{draw.randint(100, 999)}-{draw.randint(1000, 9999)}",
        f"{prefix}_acctbal": _cents(draw, -999, 9999),
    }


def _supplier(draw, key):
    comment = "reliable" if key % 5 else "Customer sent Complaints twice"
    return {"s_suppkey": key, **_contact(draw, "s", "Supplier", key), "s_comment": comment}


def _customer(draw, key):
    return {
        "c_custkey": key,
        **_contact(draw, "c", "Customer", key),
        "c_mktsegment": draw.choice(["BUILDING", "MACHINERY"]),
        "c_comment": draw.choice(["pays early", "pays late"]),
    }


def _part(draw, key):
    brand, container, size = PACKAGES[key % len(PACKAGES)]
    return {
        "p_partkey": key,
        "p_name": " ".join(draw.sample(COLOURS, 2)),
        "p_mfgr": f"Manufacturer#{brand[-2]}",
        "p_brand": brand,
        "p_type": TYPES[key % len(TYPES)],
        "p_size": size,
        "p_container": container,
        "p_retailprice": _cents(draw, 900, 2000),
        "p_comment": "a part",
    }


def _order(draw, key, buyers, parts, offers):
    day = date(1993, 1, 1) + timedelta(draw.randrange(4 * 365))
    lines = [
        {"l_orderkey": key, "l_linenumber": number, **_line(draw, day, parts, draw.choice(offers))}
        for number in range(1, draw.randint(1, 7) + 1)
    ]
    statuses = {line["l_linestatus"] for line in lines}
    order = {
        "o_orderkey": key,
        "o_custkey": draw.choice(buyers),
        "o_orderstatus": statuses.pop() if len(statuses) == 1 else "P",
        "o_totalprice": sum(line["l_extendedprice"] for line in lines),
        "o_orderdate": day,
        "o_orderpriority": draw.choice(PRIORITIES),
        "o_clerk": f"Clerk#{draw.randint(1, 9):09}",
        "o_shippriority": 0,
        "o_comment": draw.choice(["as usual", "by phone", "special wrapping requests"]),
    }
    return order, lines


def _line(draw, day, parts, offer):
    quantity, shipped = Decimal(draw.randint(1, 50)), day + timedelta(draw.randint(1, 121))
    received = shipped + timedelta(draw.randint(1, 30))
    return {
        "l_partkey": offer["ps_partkey"],
        "l_suppkey": offer["ps_suppkey"],
        "l_quantity": quantity,
        "l_extendedprice": quantity * parts[offer["ps_partkey"] - 1]["p_retailprice"],
        "l_discount": Decimal(draw.randint(0, 10)).scaleb(-2),
        "l_tax": Decimal(draw.randint(0, 8)).scaleb(-2),
        "l_returnflag": draw.choice("RA") if received <= TODAY else "N",
        "l_linestatus": "F" if shipped <= TODAY else "O",
        "l_shipdate": shipped,
        "l_commitdate": day + timedelta(draw.randint(30, 90)),
        "l_receiptdate": received,
        "l_shipinstruct": draw.choice(["DELIVER IN PERSON", "COLLECT COD"]),
        "l_shipmode": draw.choice(["AIR", "MAIL", "SHIP"]),
        "l_comment": "a line",
    }
