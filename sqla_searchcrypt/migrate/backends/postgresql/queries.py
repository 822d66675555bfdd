"""Queries of PostgreSQL's catalogue. Each follows FAMILY, and some also take `:column`."""

# The table, with its partitions and the tables that inherit from it: they lose the column too.
FAMILY = """
WITH RECURSIVE root AS (
    SELECT to_regclass(concat_ws('.',
        quote_ident(CAST(:schema AS text)), quote_ident(CAST(:table AS text))))::oid AS id
), family AS (
    SELECT id FROM root UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
)"""

_USERS = """, users AS (
    SELECT DISTINCT classid::regclass::text AS catalogue, classid, objid, objsubid, attrelid, attnum
    FROM pg_depend JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
    WHERE refclassid = 'pg_class'::regclass AND attrelid IN (TABLE family) AND attname = :column
)"""

# An index that serves a constraint counts as that constraint. A partition's copy is left out.
CONSTRAINTS_AND_INDEXES = f"""{_USERS}, found AS (
    SELECT c.contype::text AS kind, c.conname AS name, c.conrelid AS relation_id,
        CASE WHEN c.contype = 'u' THEN c.conindid END AS index_id,
        pg_get_constraintdef(c.oid) AS definition, obj_description(c.oid, 'pg_constraint') AS note
    FROM pg_constraint c JOIN users u ON catalogue = 'pg_constraint' AND objid = c.oid
        OR catalogue = 'pg_class' AND objid = c.conindid AND c.contype <> 'f'
    WHERE c.contype <> 'n' AND c.conislocal AND c.conparentid = 0
    UNION
    SELECT 'i', relname, indrelid, indexrelid, pg_get_indexdef(indexrelid, 0, true), NULL
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid
        JOIN users ON catalogue = 'pg_class' AND objid = indexrelid
    WHERE NOT relispartition
        AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = i.oid AND contype <> 'f')
)
SELECT kind, name, quote_ident(name) AS quoted, definition, relation,
    CASE WHEN relation_id = (TABLE root) THEN '' ELSE relation END AS owner,
    indisreplident AS is_replica_identity,
    array_remove(ARRAY[
        'COMMENT ON CONSTRAINT ' || quote_ident(name) || ' ON ' || relation || ' IS '
            || quote_literal(note),
        'COMMENT ON INDEX ' || tree || ' IS '
            || quote_literal(obj_description(index_id, 'pg_class')),
        'ALTER INDEX ' || tree || ' SET TABLESPACE ' || quote_ident(spcname),
        CASE WHEN kind = 'u' THEN
            'ALTER INDEX ' || tree || ' SET (' || array_to_string(reloptions, ', ') || ')' END,
        CASE WHEN indisclustered THEN
            'ALTER TABLE ' || relation || ' CLUSTER ON ' || quote_ident(name) END
    ], NULL) AS afterwards
FROM found LEFT JOIN pg_index ON indexrelid = index_id LEFT JOIN pg_class i ON i.oid = index_id
    LEFT JOIN pg_tablespace s ON s.oid = reltablespace,
    LATERAL (SELECT relation_id::regclass::text AS relation, index_id::regclass::text AS tree) n
ORDER BY name"""

# All else, of whatever kind. The last two parts find what uses whole rows.
OTHER_DEPENDENTS = rf"""{_USERS}, rules AS (
    SELECT r.oid, CASE WHEN rulename <> '_RETURN' THEN 'rule'
        WHEN relkind = 'm' THEN 'materialized view' ELSE 'view' END AS kind,
        CASE WHEN rulename = '_RETURN' THEN ev_class::regclass::text ELSE rulename::text END AS name
    FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class
)
SELECT coalesce(r.kind, CASE WHEN g.attname IS NOT NULL THEN 'generated column' END, o.type),
    coalesce(r.name, coalesce(g.attname, tgname, polname, proname)::text, o.name, o.identity)
FROM users u CROSS JOIN pg_identify_object(classid, objid, objsubid) o
    LEFT JOIN rules r ON catalogue = 'pg_rewrite' AND r.oid = objid
    LEFT JOIN pg_trigger t ON catalogue = 'pg_trigger' AND t.oid = objid
    LEFT JOIN pg_policy p ON catalogue = 'pg_policy' AND p.oid = objid
    LEFT JOIN pg_proc f ON catalogue = 'pg_proc' AND f.oid = objid
    LEFT JOIN pg_attrdef d ON catalogue = 'pg_attrdef' AND d.oid = objid
    LEFT JOIN pg_attribute g ON (g.attrelid, g.attnum) = (adrelid, adnum)
WHERE catalogue <> 'pg_constraint' AND o.type <> 'index'
    AND (adrelid, adnum) IS DISTINCT FROM (u.attrelid, u.attnum)
UNION
SELECT kind, name FROM rules r JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid
WHERE refclassid = 'pg_class'::regclass AND refobjid IN (TABLE family)
    AND pg_get_ruledef(r.oid) ~ '\.\*'
UNION
SELECT 'column of whole rows', attrelid::regclass::text || '.' || attname
FROM pg_attribute JOIN pg_class holder ON holder.oid = attrelid
    JOIN pg_type t ON atttypid IN (t.oid, typarray)
WHERE typrelid IN (TABLE family) AND holder.relkind IN ('r', 'p', 'm', 'c')
ORDER BY 1, 2"""

TRAITS = """
SELECT DISTINCT trait FROM pg_attribute, unnest(ARRAY[
    CASE WHEN attgenerated <> '' THEN 'is generated' END,
    CASE WHEN attinhcount > 0 AND attrelid = (TABLE root) THEN 'is inherited' END,
    CASE WHEN attislocal AND attrelid <> (TABLE root)
        THEN 'is also declared by ' || attrelid::regclass::text END,
    (SELECT 'has a security label' FROM pg_seclabel
        WHERE (objoid, objsubid) = (attrelid, attnum) LIMIT 1)
]) AS trait
WHERE attrelid IN (TABLE family) AND attname = :column AND trait IS NOT NULL"""

# They suit the column's type and values, so only a downgrade brings them back.
# Of a column's options only n_distinct is the user's: a server may keep its own there too.
SETTINGS = """
SELECT 'ALTER TABLE ONLY ' || attrelid::regclass::text || ' ALTER COLUMN ' || quote_ident(attname)
    || ' SET ' || setting
FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid, unnest(ARRAY[
    CASE WHEN attstattarget >= 0 THEN 'STATISTICS ' || attstattarget END,
    CASE WHEN attstorage <> typstorage THEN 'STORAGE ' || CASE attstorage
        WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END END,
    'COMPRESSION ' || CASE to_jsonb(a) ->> 'attcompression'
        WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END,
    (SELECT '(' || string_agg(option, ', ') || ')' FROM unnest(attoptions) AS option
        WHERE starts_with(option, 'n_distinct'))
]) AS setting
WHERE attrelid IN (TABLE family) AND attname = :column AND setting IS NOT NULL"""

GRANTS = """
SELECT 'GRANT ' || privilege_type || ' (' || quote_ident(attname) || ') ON '
    || attrelid::regclass::text || ' TO '
    || CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
    || CASE WHEN is_grantable THEN ' WITH GRANT OPTION' ELSE '' END
FROM pg_attribute, aclexplode(attacl) WHERE attrelid IN (TABLE family) AND attname = :column"""

# The CHECKs of the column's domain, of the domains under it, and of an array's items.
DOMAIN_CHECKS = """, types AS (
    SELECT atttypid AS id FROM pg_attribute WHERE attrelid = (TABLE root) AND attname = :column
    UNION SELECT CASE WHEN typtype = 'd' THEN typbasetype ELSE typelem END
    FROM pg_type JOIN types ON oid = id
)
SELECT conname, contypid::regtype::text FROM pg_constraint
WHERE contype = 'c' AND contypid <> 0 AND contypid IN (TABLE types) ORDER BY 1, 2"""

# The type under a domain and under the domains that it is made of, with its length or precision.
BASE_TYPE = """, types AS (
    SELECT CAST(CAST(:type AS text) AS regtype)::oid AS id, -1 AS modifier
    UNION SELECT typbasetype, typtypmod FROM pg_type JOIN types ON oid = id WHERE typtype = 'd'
)
SELECT format_type(id, modifier) FROM types JOIN pg_type ON oid = id WHERE typtype <> 'd'"""

ANCESTORS = """, ancestors AS (
    SELECT id, 0 AS height FROM root
    UNION SELECT inhparent, height + 1 FROM pg_inherits JOIN ancestors ON inhrelid = id
)
SELECT relname, nspname FROM ancestors JOIN pg_class c ON c.oid = id
    JOIN pg_namespace n ON n.oid = relnamespace
WHERE height > 0 ORDER BY height DESC, relname"""

# One row if the table is a partition. An index that serves a constraint has that one's name.
COPIES = """
SELECT ARRAY(
    SELECT i.relname::text FROM pg_index JOIN pg_class i ON i.oid = indexrelid
    WHERE indrelid = t.oid AND i.relispartition
    UNION SELECT conname::text FROM pg_constraint WHERE conrelid = t.oid AND NOT conislocal
) FROM pg_class t WHERE t.oid = (TABLE root) AND t.relispartition"""

PARTITION_KEYS = """
SELECT pg_get_partkeydef(partrelid) FROM pg_partitioned_table WHERE partrelid IN (TABLE family)"""

TRIGGERS = """
SELECT DISTINCT tgname, encode(tgargs, 'escape'), prosrc
FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid
WHERE tgrelid IN (TABLE family) AND NOT tgisinternal ORDER BY 1"""

# Those that name the table, but for extensions'. An argument that is a row reads as an alias.
ROUTINES = """
SELECT CASE WHEN prokind = 'p' THEN 'procedure' ELSE 'function' END, proname, source
FROM pg_proc f JOIN pg_namespace n ON n.oid = pronamespace,
    concat((SELECT string_agg(format_type(type_id, NULL) || ' ' || name, ' ; ')
        FROM unnest(proargtypes::oid[], proargnames) AS a(type_id, name)
        WHERE type_id IN (SELECT reltype FROM pg_class WHERE oid IN (TABLE family))
    ), ' ; ', prosrc) AS source
WHERE nspname NOT IN ('pg_catalog', 'information_schema')
    AND strpos(lower(source), lower(CAST(:table AS text))) > 0
    AND NOT EXISTS (SELECT FROM pg_depend
        WHERE classid = 'pg_proc'::regclass AND objid = f.oid AND deptype = 'e')
ORDER BY 2"""
