"""The eight tables of TPC-H."""

from sqlalchemy import Date, Integer, Numeric, String

from benchmarks.tpc.profiles import Schema, key, reference

MONEY = Numeric(15, 2)


def declare(profile):
    schema = Schema(profile)
    region = schema.add(
        "region", key("r_regionkey"), other={"r_name": String(25), "r_comment": String(152)}
    )
    nation = schema.add(
        "nation",
        key("n_nationkey"),
        reference("n_regionkey", region.r_regionkey),
        other={"n_name": String(25), "n_comment": String(152)},
    )
    part = schema.add(
        "part",
        key("p_partkey"),
        sensitive={"p_retailprice": MONEY},
        other={
            "p_name": String(55),
            "p_mfgr": String(25),
            "p_brand": String(10),
            "p_type": String(25),
            "p_size": Integer(),
            "p_container": String(10),
            "p_comment": String(23),
        },
    )
    supplier = schema.add(
        "supplier",
        key("s_suppkey"),
        reference("s_nationkey", nation.n_nationkey),
        sensitive={
            "s_name": String(25),
            "s_address": String(40),
            "s_phone": String(15),
            "s_acctbal": MONEY,
        },
        other={"s_comment": String(101)},
    )
    schema.add(
        "partsupp",
        key("ps_partkey", part.p_partkey),
        key("ps_suppkey", supplier.s_suppkey),
        sensitive={"ps_supplycost": MONEY},
        other={"ps_availqty": Integer(), "ps_comment": String(199)},
    )
    customer = schema.add(
        "customer",
        key("c_custkey"),
        reference("c_nationkey", nation.n_nationkey),
        sensitive={
            "c_name": String(25),
            "c_address": String(40),
            "c_phone": String(15),
            "c_acctbal": MONEY,
        },
        other={"c_mktsegment": String(10), "c_comment": String(117)},
    )
    orders = schema.add(
        "orders",
        key("o_orderkey"),
        reference("o_custkey", customer.c_custkey),
        sensitive={"o_totalprice": MONEY, "o_clerk": String(15)},
        other={
            "o_orderstatus": String(1),
            "o_orderdate": Date(),
            "o_orderpriority": String(15),
            "o_shippriority": Integer(),
            "o_comment": String(79),
        },
    )
    schema.add(
        "lineitem",
        key("l_orderkey", orders.o_orderkey),
        key("l_linenumber"),
        reference("l_partkey", part.p_partkey),
        reference("l_suppkey", supplier.s_suppkey),
        sensitive={"l_extendedprice": MONEY, "l_discount": MONEY, "l_tax": MONEY},
        other={
            "l_quantity": MONEY,
            "l_returnflag": String(1),
            "l_linestatus": String(1),
            "l_shipdate": Date(),
            "l_commitdate": Date(),
            "l_receiptdate": Date(),
            "l_shipinstruct": String(25),
            "l_shipmode": String(10),
            "l_comment": String(44),
        },
    )
    return schema
