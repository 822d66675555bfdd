"""Which SQL a look-up may repeat."""

import pytest
from sqlalchemy import Date, column, func, table

from sqla_searchcrypt.sql.ir.volatility import is_volatile

DAY = table("visit", column("day", Date)).c.day


@pytest.mark.parametrize("today", [func.date(), func.date("now"), func.date("now", "-1 day")])
def test_a_date_that_reads_the_clock_is_not_repeated(today):
    assert is_volatile(today > DAY)
    assert not is_volatile(func.date(DAY) > DAY)
