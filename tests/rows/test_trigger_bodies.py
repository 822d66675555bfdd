import pytest

from sqla_searchcrypt.rows.backends.mysql_trigger_bodies import Effect, effect_of

LOG, SIGNAL = "INSERT INTO log VALUES (IF(1, 'END IF;', 2));", "SIGNAL SQLSTATE '45000';"
CHANGED = "NEW.a <> OLD.a"
INCHES = rf'IF {CHANGED} THEN SET @size = "5\" disk"; END IF;'


def effect(body):
    return effect_of(body, ["a", "B c"])


@pytest.mark.parametrize(
    "condition",
    [
        CHANGED,
        "(old.A != new.`a`)",
        "NOT (NEW.a <=> OLD.a) OR NOT NEW.`b c` <=> OLD.`b c`",
        f"NEW.a IN (1, 2) AND ({CHANGED} OR NEW.a > OLD.a)",
        "COALESCE(NEW.a, '') <> COALESCE(OLD.a, '')",
    ],
)
def test_a_test_for_a_change_in_another_column_never_holds(condition):
    assert effect(f"BEGIN IF {condition} THEN {LOG} END IF; END") == Effect.NOTHING


@pytest.mark.parametrize(
    "condition",
    [
        "NEW.written <> OLD.written",
        "NEW.a <> OLD.`b c`",
        "NEW.a <=> OLD.a",
        "NEW.a >= OLD.a",
        f"NOT ({CHANGED})",
        f"{CHANGED} OR NEW.a = 1",
        f"{CHANGED} AND 1 || 1",
        f"{CHANGED} AND 1 XOR 1",
        f"{CHANGED} IS NOT TRUE",
        f"{CHANGED} + 1",
        f"1 BETWEEN 0 AND {CHANGED}",
        f"note(OLD.a) AND {CHANGED}",
        f"{CHANGED} /*! OR 1 */",
        "COALESCE(NEW.a, 'x') <> COALESCE(OLD.a, 'y')",
    ],
)
def test_any_other_condition_may_hold(condition):
    assert effect(f"IF {condition} THEN {LOG} END IF") == Effect.ANYTHING


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (f"IF {CHANGED} THEN IF 1 THEN {LOG} ELSE {LOG} END IF; END IF", Effect.NOTHING),
        (f"IF {CHANGED} THEN {LOG} ELSEIF NEW.a < 0 THEN {SIGNAL} END IF", Effect.MAY_REFUSE),
        (f"IF {CHANGED} THEN {LOG} ELSE {LOG} END IF", Effect.ANYTHING),
        (f"IF {CHANGED} THEN {LOG} ELSE {SIGNAL} END IF", Effect.ANYTHING),
        (f"BEGIN IF {CHANGED} THEN {LOG} END IF; {LOG} END", Effect.ANYTHING),
        (f"IF noted(NEW.a) THEN {SIGNAL} END IF", Effect.ANYTHING),
        (f"BEGIN\n--\n{LOG}\nEND", Effect.ANYTHING),
        (f"BEGIN {INCHES} {LOG} {INCHES} END", Effect.ANYTHING),
        (SIGNAL, Effect.ANYTHING),
        ("", Effect.ANYTHING),
    ],
)
def test_every_branch_counts(body, expected):
    assert effect(body) == expected
