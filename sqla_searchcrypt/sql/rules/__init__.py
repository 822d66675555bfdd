"""The table of rules: one for each operation. The first that applies is used."""

from sqla_searchcrypt.sql.rules.assignments import Assigning
from sqla_searchcrypt.sql.rules.between import Between
from sqla_searchcrypt.sql.rules.caseless import Caseless
from sqla_searchcrypt.sql.rules.coalesce import Coalesce
from sqla_searchcrypt.sql.rules.columns import Columns
from sqla_searchcrypt.sql.rules.compounds import Compounds
from sqla_searchcrypt.sql.rules.copying import Copying
from sqla_searchcrypt.sql.rules.counting import Counting
from sqla_searchcrypt.sql.rules.distinct import Distinct
from sqla_searchcrypt.sql.rules.equality import Equality
from sqla_searchcrypt.sql.rules.extremes import Extremes
from sqla_searchcrypt.sql.rules.grouping import Grouping
from sqla_searchcrypt.sql.rules.id_comparisons import IdComparisons
from sqla_searchcrypt.sql.rules.id_uses import IdUses
from sqla_searchcrypt.sql.rules.inequalities import Ranges
from sqla_searchcrypt.sql.rules.joins import Joins
from sqla_searchcrypt.sql.rules.like import Like
from sqla_searchcrypt.sql.rules.mirroring import Mirroring
from sqla_searchcrypt.sql.rules.nulls import Nulls
from sqla_searchcrypt.sql.rules.ordering import Ordering
from sqla_searchcrypt.sql.rules.parameters import Parameters
from sqla_searchcrypt.sql.rules.replace import Replace
from sqla_searchcrypt.sql.rules.set_operations import SetOperations
from sqla_searchcrypt.sql.rules.subqueries import Subqueries
from sqla_searchcrypt.sql.rules.sums import Sums
from sqla_searchcrypt.sql.rules.text_functions import TextFunctions
from sqla_searchcrypt.sql.rules.tuples import Tuples
from sqla_searchcrypt.sql.rules.upserts import Upserts
from sqla_searchcrypt.sql.rules.windows import Windows

RULES = (
    # Values
    Coalesce(),
    TextFunctions(),
    Replace(),
    Columns(),
    Extremes(),
    Windows(),
    Counting(),
    Sums(),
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
