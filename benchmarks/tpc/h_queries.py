"""The 22 queries of TPC-H. Each takes the schema and returns a SELECT.

The constants are those of the specification's validation, except where a comment says that so few
rows would then give no answer. Dates that it computes from constants are written out.
"""

from datetime import date
from decimal import Decimal

from sqlalchemy import and_, case, exists, extract, func, or_, select


def _net(c):
    return c.l_extendedprice * (1 - c.l_discount)


def _during(column, start, end):
    return and_(column >= start, column < end)


def q1(schema):
    """Summarises prices."""
    c = schema.c
    return (
        select(
            c.l_returnflag,
            c.l_linestatus,
            func.sum(c.l_quantity).label("sum_qty"),
            func.sum(c.l_extendedprice).label("sum_base_price"),
            func.sum(_net(c)).label("sum_disc_price"),
            func.sum(_net(c) * (1 + c.l_tax)).label("sum_charge"),
            func.avg(c.l_quantity).label("avg_qty"),
            func.avg(c.l_extendedprice).label("avg_price"),
            func.avg(c.l_discount).label("avg_disc"),
            func.count().label("count_order"),
        )
        .where(c.l_shipdate <= date(1998, 9, 2))
        .group_by(c.l_returnflag, c.l_linestatus)
        .order_by(c.l_returnflag, c.l_linestatus)
    )


def q2(schema):
    """Finds the supplier with the lowest cost."""
    c = schema.c
    offered_in_region = (
        c.p_partkey == c.ps_partkey,
        c.s_suppkey == c.ps_suppkey,
        c.s_nationkey == c.n_nationkey,
        c.n_regionkey == c.r_regionkey,
        c.r_name == "EUROPE",
    )
    lowest = select(func.min(c.ps_supplycost)).where(*offered_in_region).correlate(schema.part)
    return (
        select(c.s_acctbal, c.s_name, c.n_name, c.p_partkey, c.p_mfgr)
        .add_columns(c.s_address, c.s_phone, c.s_comment)
        .where(*offered_in_region, c.p_size == 15, c.p_type.like("%BRASS"))
        .where(c.ps_supplycost == lowest.scalar_subquery())
        .order_by(c.s_acctbal.desc(), c.n_name, c.s_name, c.p_partkey)
        .limit(100)
    )


def q3(schema):
    """Lists the unshipped orders of the highest value."""
    c, day = schema.c, date(1995, 3, 15)
    revenue = func.sum(_net(c)).label("revenue")
    return (
        select(c.l_orderkey, revenue, c.o_orderdate, c.o_shippriority)
        .where(c.c_mktsegment == "BUILDING", c.c_custkey == c.o_custkey)
        .where(c.l_orderkey == c.o_orderkey, c.o_orderdate < day, c.l_shipdate > day)
        .group_by(c.l_orderkey, c.o_orderdate, c.o_shippriority)
        .order_by(revenue.desc(), c.o_orderdate)
        .limit(10)
    )


def q4(schema):
    """Counts late orders by priority."""
    c = schema.c
    is_late = exists().where(c.l_orderkey == c.o_orderkey, c.l_commitdate < c.l_receiptdate)
    return (
        select(c.o_orderpriority, func.count().label("order_count"))
        .where(_during(c.o_orderdate, date(1993, 7, 1), date(1993, 10, 1)), is_late)
        .group_by(c.o_orderpriority)
        .order_by(c.o_orderpriority)
    )


def q5(schema):
    """Sums the revenue through local suppliers."""
    c = schema.c
    revenue = func.sum(_net(c)).label("revenue")
    return (
        select(c.n_name, revenue)
        .where(c.c_custkey == c.o_custkey, c.l_orderkey == c.o_orderkey)
        .where(c.l_suppkey == c.s_suppkey, c.c_nationkey == c.s_nationkey)
        .where(c.s_nationkey == c.n_nationkey, c.n_regionkey == c.r_regionkey, c.r_name == "ASIA")
        .where(_during(c.o_orderdate, date(1994, 1, 1), date(1995, 1, 1)))
        .group_by(c.n_name)
        .order_by(revenue.desc())
    )


def q6(schema):
    """Sums what some discounts have cost."""
    c = schema.c
    return select(func.sum(c.l_extendedprice * c.l_discount).label("revenue")).where(
        _during(c.l_shipdate, date(1994, 1, 1), date(1995, 1, 1)),
        c.l_discount.between(Decimal("0.05"), Decimal("0.07")),
        c.l_quantity < 24,
    )


def q7(schema):
    """Sums what two nations ship to each other."""
    c, n1, n2 = schema.c, schema.nation.alias("n1").c, schema.nation.alias("n2").c
    shipping = (
        select(n1.n_name.label("supp_nation"), n2.n_name.label("cust_nation"))
        .add_columns(extract("year", c.l_shipdate).label("l_year"), _net(c).label("volume"))
        .where(c.s_suppkey == c.l_suppkey, c.o_orderkey == c.l_orderkey, c.c_custkey == c.o_custkey)
        .where(c.s_nationkey == n1.n_nationkey, c.c_nationkey == n2.n_nationkey)
        .where(
            or_(
                and_(n1.n_name == "FRANCE", n2.n_name == "GERMANY"),
                and_(n1.n_name == "GERMANY", n2.n_name == "FRANCE"),
            ),
            c.l_shipdate.between(date(1995, 1, 1), date(1996, 12, 31)),
        )
        .subquery("shipping")
    )
    keys = shipping.c.supp_nation, shipping.c.cust_nation, shipping.c.l_year
    revenue = func.sum(shipping.c.volume).label("revenue")
    return select(*keys, revenue).group_by(*keys).order_by(*keys)


def q8(schema):
    """Finds a nation's share of a market."""
    c, n1, n2 = schema.c, schema.nation.alias("n1").c, schema.nation.alias("n2").c
    sales = (
        select(extract("year", c.o_orderdate).label("o_year"), _net(c).label("volume"))
        .add_columns(n2.n_name.label("nation"))
        .where(c.p_partkey == c.l_partkey, c.s_suppkey == c.l_suppkey, c.l_orderkey == c.o_orderkey)
        .where(c.o_custkey == c.c_custkey, c.c_nationkey == n1.n_nationkey)
        .where(n1.n_regionkey == c.r_regionkey, c.r_name == "AMERICA")
        .where(c.s_nationkey == n2.n_nationkey, c.p_type == "ECONOMY ANODIZED STEEL")
        .where(c.o_orderdate.between(date(1995, 1, 1), date(1996, 12, 31)))
        .subquery("all_nations")
    ).c
    share = func.sum(case((sales.nation == "BRAZIL", sales.volume), else_=0)) / func.sum(
        sales.volume
    )
    return (
        select(sales.o_year, share.label("mkt_share")).group_by(sales.o_year).order_by(sales.o_year)
    )


def q9(schema):
    """Sums the profit on a line of parts."""
    c = schema.c
    profit = (
        select(c.n_name.label("nation"), extract("year", c.o_orderdate).label("o_year"))
        .add_columns((_net(c) - c.ps_supplycost * c.l_quantity).label("amount"))
        .where(c.s_suppkey == c.l_suppkey, c.ps_suppkey == c.l_suppkey, c.ps_partkey == c.l_partkey)
        .where(c.p_partkey == c.l_partkey, c.o_orderkey == c.l_orderkey)
        .where(c.s_nationkey == c.n_nationkey, c.p_name.like("%green%"))
        .subquery("profit")
    ).c
    return (
        select(profit.nation, profit.o_year, func.sum(profit.amount).label("sum_profit"))
        .group_by(profit.nation, profit.o_year)
        .order_by(profit.nation, profit.o_year.desc())
    )


def q10(schema):
    """Lists the customers who returned the most."""
    c = schema.c
    revenue = func.sum(_net(c)).label("revenue")
    details = c.c_acctbal, c.n_name, c.c_address, c.c_phone, c.c_comment
    return (
        select(c.c_custkey, c.c_name, revenue, *details)
        .where(c.c_custkey == c.o_custkey, c.l_orderkey == c.o_orderkey)
        .where(_during(c.o_orderdate, date(1993, 10, 1), date(1994, 1, 1)))
        .where(c.l_returnflag == "R", c.c_nationkey == c.n_nationkey)
        .group_by(c.c_custkey, c.c_name, *details)
        .order_by(revenue.desc())
        .limit(20)
    )


def q11(schema):
    """Finds the parts that make up much of a nation's stock. Few parts need a larger share."""
    c = schema.c
    value = func.sum(c.ps_supplycost * c.ps_availqty)
    in_nation = c.ps_suppkey == c.s_suppkey, c.s_nationkey == c.n_nationkey, c.n_name == "GERMANY"
    threshold = select(value * Decimal("0.02")).where(*in_nation).correlate(None)
    return (
        select(c.ps_partkey, value.label("value"))
        .where(*in_nation)
        .group_by(c.ps_partkey)
        .having(value > threshold.scalar_subquery())
        .order_by(value.desc())
    )


def q12(schema):
    """Counts late lines by the mode of shipping and by priority."""
    c = schema.c
    is_high = or_(c.o_orderpriority == "1-URGENT", c.o_orderpriority == "2-HIGH")
    is_low = and_(c.o_orderpriority != "1-URGENT", c.o_orderpriority != "2-HIGH")
    return (
        select(
            c.l_shipmode,
            func.sum(case((is_high, 1), else_=0)).label("high_line_count"),
            func.sum(case((is_low, 1), else_=0)).label("low_line_count"),
        )
        .where(c.o_orderkey == c.l_orderkey, c.l_shipmode.in_(["MAIL", "SHIP"]))
        .where(c.l_commitdate < c.l_receiptdate, c.l_shipdate < c.l_commitdate)
        .where(_during(c.l_receiptdate, date(1994, 1, 1), date(1995, 1, 1)))
        .group_by(c.l_shipmode)
        .order_by(c.l_shipmode)
    )


def q13(schema):
    """Counts customers by their number of orders."""
    c = schema.c
    is_usual = c.o_comment.not_like("%special%requests%")
    counts = (
        select(c.c_custkey, func.count(c.o_orderkey).label("c_count"))
        .outerjoin_from(schema.customer, schema.orders, and_(c.c_custkey == c.o_custkey, is_usual))
        .group_by(c.c_custkey)
        .subquery("c_orders")
    ).c
    customers = func.count().label("custdist")
    return (
        select(counts.c_count, customers)
        .group_by(counts.c_count)
        .order_by(customers.desc(), counts.c_count.desc())
    )


def q14(schema):
    """Finds the share of a month's revenue that came from promotions."""
    c = schema.c
    promoted = func.sum(case((c.p_type.like("PROMO%"), _net(c)), else_=0))
    return select((Decimal("100.00") * promoted / func.sum(_net(c))).label("promo_revenue")).where(
        c.l_partkey == c.p_partkey, _during(c.l_shipdate, date(1995, 9, 1), date(1995, 10, 1))
    )


def q15(schema):
    """Finds the supplier with the most revenue. The specification's view is a CTE here."""
    c = schema.c
    revenue = (
        select(c.l_suppkey.label("supplier_no"), func.sum(_net(c)).label("total_revenue"))
        .where(_during(c.l_shipdate, date(1996, 1, 1), date(1996, 4, 1)))
        .group_by(c.l_suppkey)
        .cte("revenue")
    ).c
    highest = select(func.max(revenue.total_revenue)).correlate(None).scalar_subquery()
    return (
        select(c.s_suppkey, c.s_name, c.s_address, c.s_phone, revenue.total_revenue)
        .where(c.s_suppkey == revenue.supplier_no, revenue.total_revenue == highest)
        .order_by(c.s_suppkey)
    )


def q16(schema):
    """Counts the suppliers of each kind of part."""
    c = schema.c
    disliked = select(c.s_suppkey).where(c.s_comment.like("%Customer%Complaints%"))
    keys = c.p_brand, c.p_type, c.p_size
    suppliers = func.count(c.ps_suppkey.distinct()).label("supplier_cnt")
    return (
        select(*keys, suppliers)
        .where(c.p_partkey == c.ps_partkey, c.p_brand != "Brand#45")
        .where(c.p_type.not_like("MEDIUM POLISHED%"), c.ps_suppkey.not_in(disliked))
        .where(c.p_size.in_([49, 14, 23, 45, 19, 3, 36, 9]))
        .group_by(*keys)
        .order_by(suppliers.desc(), *keys)
    )


def q17(schema):
    """Sums the revenue from small orders."""
    c = schema.c
    small = select(Decimal("0.2") * func.avg(c.l_quantity)).where(c.l_partkey == c.p_partkey)
    return select((func.sum(c.l_extendedprice) / Decimal("7.0")).label("avg_yearly")).where(
        c.p_partkey == c.l_partkey,
        c.p_brand == "Brand#23",
        c.p_container == "MED BOX",
        c.l_quantity < small.correlate(schema.part).scalar_subquery(),
    )


def q18(schema):
    """Lists the largest orders. None of a few hundred would reach 300 items."""
    c = schema.c
    large = select(c.l_orderkey).group_by(c.l_orderkey).having(func.sum(c.l_quantity) > 200)
    keys = c.c_name, c.c_custkey, c.o_orderkey, c.o_orderdate, c.o_totalprice
    return (
        select(*keys, func.sum(c.l_quantity))
        .where(c.o_orderkey.in_(large.correlate(None)))
        .where(c.c_custkey == c.o_custkey, c.o_orderkey == c.l_orderkey)
        .group_by(*keys)
        .order_by(c.o_totalprice.desc(), c.o_orderdate)
        .limit(100)
    )


def q19(schema):
    """Sums the revenue from three kinds of parts that were flown and handed over."""
    c = schema.c

    def kind(brand, containers, quantity, size):
        return and_(
            c.p_partkey == c.l_partkey,
            c.p_brand == brand,
            c.p_container.in_(containers),
            c.l_quantity >= quantity,
            c.l_quantity <= quantity + 10,
            c.p_size.between(1, size),
            c.l_shipmode.in_(["AIR", "AIR REG"]),
            c.l_shipinstruct == "DELIVER IN PERSON",
        )

    return select(func.sum(_net(c)).label("revenue")).where(
        or_(
            kind("Brand#12", ["SM CASE", "SM BOX", "SM PACK", "SM PKG"], 1, 5),
            kind("Brand#23", ["MED BAG", "MED BOX", "MED PKG", "MED PACK"], 10, 10),
            kind("Brand#34", ["LG CASE", "LG BOX", "LG PACK", "LG PKG"], 20, 15),
        )
    )


def q20(schema):
    """Finds the suppliers who have too much of some parts."""
    c = schema.c
    half_of_sales = (
        select(Decimal("0.5") * func.sum(c.l_quantity))
        .where(c.l_partkey == c.ps_partkey, c.l_suppkey == c.ps_suppkey)
        .where(_during(c.l_shipdate, date(1994, 1, 1), date(1995, 1, 1)))
    )
    overstocked = select(c.ps_suppkey).where(
        c.ps_partkey.in_(select(c.p_partkey).where(c.p_name.like("forest%"))),
        c.ps_availqty > half_of_sales.scalar_subquery(),
    )
    return (
        select(c.s_name, c.s_address)
        .where(c.s_suppkey.in_(overstocked), c.s_nationkey == c.n_nationkey, c.n_name == "CANADA")
        .order_by(c.s_name)
    )


def q21(schema):
    """Counts the orders that one supplier alone kept waiting."""
    c = schema.c
    l1, l2, l3 = (schema.lineitem.alias(name).c for name in ("l1", "l2", "l3"))

    def from_another(line):
        return exists().where(line.l_orderkey == l1.l_orderkey, line.l_suppkey != l1.l_suppkey)

    waiting = func.count().label("numwait")
    return (
        select(c.s_name, waiting)
        .where(c.s_suppkey == l1.l_suppkey, c.o_orderkey == l1.l_orderkey, c.o_orderstatus == "F")
        .where(l1.l_receiptdate > l1.l_commitdate, from_another(l2))
        .where(~from_another(l3).where(l3.l_receiptdate > l3.l_commitdate))
        .where(c.s_nationkey == c.n_nationkey, c.n_name == "SAUDI ARABIA")
        .group_by(c.s_name)
        .order_by(waiting.desc(), c.s_name)
        .limit(100)
    )


def q22(schema):
    """Counts the customers who have money and no orders."""
    c = schema.c
    country = func.substring(c.c_phone, 1, 2)
    is_listed = country.in_(["13", "31", "23", "29", "30", "18", "17"])
    average = select(func.avg(c.c_acctbal)).where(c.c_acctbal > Decimal("0.00"), is_listed)
    idle = (
        select(country.label("cntrycode"), c.c_acctbal)
        .where(is_listed, c.c_acctbal > average.correlate(None).scalar_subquery())
        .where(~exists().where(c.o_custkey == c.c_custkey))
        .subquery("custsale")
    ).c
    totals = func.count().label("numcust"), func.sum(idle.c_acctbal).label("totacctbal")
    return select(idle.cntrycode, *totals).group_by(idle.cntrycode).order_by(idle.cntrycode)


QUERIES = [q1, q2, q3, q4, q5, q6, q7, q8, q9, q10, q11]
QUERIES += [q12, q13, q14, q15, q16, q17, q18, q19, q20, q21, q22]
