"""The table of rules: one for each operation. The first that applies is used."""

from sqla_searchcrypt.sql.rewrite.assignments import Assigning
from sqla_searchcrypt.sql.rewrite.caseless import Caseless
from sqla_searchcrypt.sql.rewrite.coalesce import Coalesce
from sqla_searchcrypt.sql.rewrite.columns import Columns
from sqla_searchcrypt.sql.rewrite.compounds import Compounds
from sqla_searchcrypt.sql.rewrite.computed import Computed
from sqla_searchcrypt.sql.rewrite.copying import Copying
from sqla_searchcrypt.sql.rewrite.counting import Counting
from sqla_searchcrypt.sql.rewrite.distinct import Distinct
from sqla_searchcrypt.sql.rewrite.equality import Equality
from sqla_searchcrypt.sql.rewrite.extremes import Extremes
from sqla_searchcrypt.sql.rewrite.grouping import Grouping
from sqla_searchcrypt.sql.rewrite.id_comparisons import IdComparisons
from sqla_searchcrypt.sql.rewrite.id_uses import IdUses
from sqla_searchcrypt.sql.rewrite.inequalities import Ranges
from sqla_searchcrypt.sql.rewrite.joins import Joins
from sqla_searchcrypt.sql.rewrite.like import Like
from sqla_searchcrypt.sql.rewrite.normalizing import Between, Mirroring
from sqla_searchcrypt.sql.rewrite.nulls import Nulls
from sqla_searchcrypt.sql.rewrite.ordering import Ordering
from sqla_searchcrypt.sql.rewrite.parameters import Parameters
from sqla_searchcrypt.sql.rewrite.set_operations import SetOperations
from sqla_searchcrypt.sql.rewrite.subqueries import Subqueries
from sqla_searchcrypt.sql.rewrite.tuples import Tuples
from sqla_searchcrypt.sql.rewrite.upserts import Upserts
from sqla_searchcrypt.sql.rewrite.windows import Windows

RULES = (
    # Values
    Coalesce(),
    Columns(),
    Extremes(),
    Windows(),
    Counting(),
    # Comparisons
    Mirroring(),
    Nulls(),
    Between(),
    Compounds(),
    Tuples(),
    Caseless(),
    Equality(),
    Ranges(),
    Like(),
    Joins(),
    Computed(),
    Parameters(),
    IdComparisons(),
    IdUses(),
    # SELECT
    Grouping(),
    Distinct(),
    Ordering(),
    Subqueries(),
    SetOperations(),
    # Writes
    Assigning(),
    Copying(),
    Upserts(),
)
