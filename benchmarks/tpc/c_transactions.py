"""The five transactions of TPC-C. Each returns what its terminal would show, and does not commit.

Wherever the specification adds to a column, the statement does the adding.
"""

from sqlalchemy import case, func, select

from benchmarks.tpc.c_schema import DISTRICTS


def new_order(connection, schema, w, d, customer, lines, now):
    """Takes an order, each of whose lines has an item, its warehouse and a quantity.

    An unknown item raises `NoResultFound`, and the caller then rolls back.
    """
    c, run = schema.c, connection.execute
    buyer = select(c.c_discount, c.c_last, c.c_credit, c.w_tax).where(c.w_id == w)
    shown = [run(buyer.where(c.c_w_id == c.w_id, c.c_d_id == d, c.c_id == customer)).one()]
    district = c.d_w_id == w, c.d_id == d
    order, tax = run(select(c.d_next_o_id, c.d_tax).where(*district).with_for_update()).one()
    run(schema.district.update().where(*district).values(d_next_o_id=c.d_next_o_id + 1))
    is_local = int(all(supplier == w for _, supplier, _ in lines))
    run(
        schema.orders.insert()
        .values(o_w_id=w, o_d_id=d, o_id=order, o_c_id=customer)
        .values(o_entry_d=now, o_ol_cnt=len(lines), o_all_local=is_local)
    )
    run(schema.new_order.insert().values(no_w_id=w, no_d_id=d, no_o_id=order))
    for number, (item, supplier, quantity) in enumerate(lines, 1):
        found = run(select(c.i_price, c.i_name, c.i_data).where(c.i_id == item)).one()
        stocked = c.s_w_id == supplier, c.s_i_id == item
        stock = select(c.s_quantity, c.s_data, schema.stock.c[f"s_dist_{d:02}"].label("info"))
        stock = run(stock.where(*stocked).with_for_update()).one()
        left = c.s_quantity - quantity
        run(
            schema.stock.update()
            .where(*stocked)
            .values(s_quantity=case((left >= 10, left), else_=left + 91), s_ytd=c.s_ytd + quantity)
            .values(s_order_cnt=c.s_order_cnt + 1, s_remote_cnt=c.s_remote_cnt + int(supplier != w))
        )
        run(
            schema.order_line.insert()
            .values(ol_w_id=w, ol_d_id=d, ol_o_id=order, ol_number=number)
            .values(ol_i_id=item, ol_supply_w_id=supplier, ol_quantity=quantity)
            .values(ol_amount=quantity * found.i_price, ol_dist_info=stock.info)
        )
        shown += [found, stock]
    return [*shown, order, tax]


def _customer(connection, c, w, d, who):
    """Returns a customer's id and conditions. Given a surname, it takes the middle namesake."""
    if isinstance(who, str):
        named = c.c_w_id == w, c.c_d_id == d, c.c_last == who
        count = connection.scalar(select(func.count(c.c_id)).where(*named))
        namesakes = connection.scalars(select(c.c_id).where(*named).order_by(c.c_first)).all()
        who = namesakes[(count - 1) // 2]
    return who, (c.c_w_id == w, c.c_d_id == d, c.c_id == who)


def payment(connection, schema, w, d, home, who, amount, now):
    """Takes a payment from a customer whose warehouse and district are `home`."""
    c, run, district = schema.c, connection.execute, schema.district
    run(schema.warehouse.update().where(c.w_id == w).values(w_ytd=c.w_ytd + amount))
    paid_at = run(select(schema.warehouse).where(c.w_id == w)).one()
    run(district.update().where(c.d_w_id == w, c.d_id == d).values(d_ytd=c.d_ytd + amount))
    paid_in = run(select(district).where(c.d_w_id == w, c.d_id == d)).one()
    customer, is_payer = _customer(connection, c, *home, who)
    payer = run(select(schema.customer).where(*is_payer).with_for_update()).one()
    change = schema.customer.update().where(*is_payer).values(c_balance=c.c_balance - amount)
    change = change.values(
        c_ytd_payment=c.c_ytd_payment + amount, c_payment_cnt=c.c_payment_cnt + 1
    )
    if payer.c_credit == "BC":
        note = f"{customer} {home[1]} {home[0]} {d} {w} {amount} | "
        change = change.values(c_data=func.substr(note + c.c_data, 1, 500))
    changed = run(change).rowcount
    run(
        schema.history.insert()
        .values(h_c_w_id=home[0], h_c_d_id=home[1], h_c_id=customer, h_w_id=w, h_d_id=d)
        .values(h_date=now, h_amount=amount, h_data=f"{paid_at.w_name}    {paid_in.d_name}")
    )
    return [paid_at, paid_in, payer, changed]


def order_status(connection, schema, w, d, who):
    """Shows a customer's last order."""
    c, run = schema.c, connection.execute
    customer, is_asking = _customer(connection, c, w, d, who)
    asking = run(select(c.c_balance, c.c_first, c.c_middle, c.c_last).where(*is_asking)).one()
    orders = select(c.o_id, c.o_carrier_id, c.o_entry_d).order_by(c.o_id.desc()).limit(1)
    order = run(orders.where(c.o_w_id == w, c.o_d_id == d, c.o_c_id == customer)).one()
    lines = select(c.ol_i_id, c.ol_supply_w_id, c.ol_quantity, c.ol_amount, c.ol_delivery_d)
    lines = lines.where(c.ol_w_id == w, c.ol_d_id == d, c.ol_o_id == order.o_id)
    return [asking, order, *run(lines.order_by(c.ol_number))]


def delivery(connection, schema, w, carrier, now):
    """Delivers the oldest new order of each district."""
    c, run, shown = schema.c, connection.execute, []
    for d in DISTRICTS:
        waiting = c.no_w_id == w, c.no_d_id == d
        oldest = select(c.no_o_id).where(*waiting).order_by(c.no_o_id).limit(1).with_for_update()
        if (order := connection.scalar(oldest)) is None:
            continue
        run(schema.new_order.delete().where(*waiting, c.no_o_id == order))
        is_order = c.o_w_id == w, c.o_d_id == d, c.o_id == order
        customer = connection.scalar(select(c.o_c_id).where(*is_order))
        run(schema.orders.update().where(*is_order).values(o_carrier_id=carrier))
        in_order = c.ol_w_id == w, c.ol_d_id == d, c.ol_o_id == order
        run(schema.order_line.update().where(*in_order).values(ol_delivery_d=now))
        total = connection.scalar(select(func.sum(c.ol_amount)).where(*in_order))
        run(
            schema.customer.update()
            .where(c.c_w_id == w, c.c_d_id == d, c.c_id == customer)
            .values(c_balance=c.c_balance + total, c_delivery_cnt=c.c_delivery_cnt + 1)
        )
        shown.append((d, order, total))
    return shown


def stock_level(connection, schema, w, d, threshold):
    """Counts the items of the last 20 orders that are running out."""
    c = schema.c
    following = connection.scalar(select(c.d_next_o_id).where(c.d_w_id == w, c.d_id == d))
    low = (
        select(func.count(c.s_i_id.distinct()))
        .where(c.ol_w_id == w, c.ol_d_id == d, c.ol_o_id < following, c.ol_o_id >= following - 20)
        .where(c.s_w_id == w, c.s_i_id == c.ol_i_id, c.s_quantity < threshold)
    )
    return [following, connection.scalar(low)]
