/* Nothing is made up for a snapshot: a row of one that cannot be right is removed. */
#include "meta/check_past.h"

// clang-format off
#define NOW "coalesce((SELECT value FROM counter WHERE id = 3), 0)"
#define HIGHEST(column, table) "coalesce((SELECT max(" column ") FROM " table "), 0)"
#define LIFETIMES(table) HIGHEST("born", table) ", " HIGHEST("died", "past_" table)

/* A deleted snapshot counts until its rows have been purged. */
#define UNSEEN "NOT EXISTS (SELECT 1 FROM snapshot WHERE number >= born AND number < died)"
#define UNSEEN_RULE(table, what) \
    {"SELECT DISTINCT ino FROM " table " WHERE " UNSEEN, \
     "it has " what " that no snapshot sees", \
     "DELETE FROM " table " WHERE ino = ?1 AND " UNSEEN, .fix_args = 1, .subject = OF_PAST_INODE}

/* A past row `p` that was still there when the next one with its key was born. */
#define OUTLIVES(table, same_key) \
    "(EXISTS (SELECT 1 FROM " table " n WHERE " same_key " AND n.born < p.died) OR EXISTS" \
    " (SELECT 1 FROM past_" table " n WHERE " same_key " AND n.died > p.died AND n.born < p.died))"
#define OUTLIVES_RULE(table, same_key, what) \
    {"SELECT DISTINCT ino FROM past_" table " p WHERE " OUTLIVES(table, same_key), \
     "it has two versions of " what " at once", \
     "DELETE FROM past_" table " AS p WHERE ino = ?1 AND " OUTLIVES(table, same_key), \
     .fix_args = 1, .subject = OF_PAST_INODE}

/* Name `d` leads nowhere in the first snapshot that sees it. */
#define LEADS_NOWHERE(also) \
    "EXISTS (SELECT 1 FROM (SELECT min(number) AS s FROM snapshot WHERE NOT deleted" \
    " AND number >= d.born" also ") WHERE s IS NOT NULL" \
    " AND NOT EXISTS (SELECT 1 FROM inode i WHERE i.ino = d.ino AND i.born <= s)" \
    " AND NOT EXISTS (SELECT 1 FROM past_inode i WHERE i.ino = d.ino AND i.born <= s" \
    " AND i.died > s))"

#define DELETE_EXTENT "DELETE FROM past_extent WHERE ino = ?1 AND start = ?2 AND died = ?3"
#define IS_SHARED "id IN (SELECT segment FROM shared)"
#define DISTINCT_BYTES \
    "(SELECT CAST(total(max(0, b - max(a, coalesce(reach, 0)))) AS INT) FROM (SELECT a, b," \
    " max(b) OVER (ORDER BY a ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach FROM" \
    " (SELECT segment_start AS a, segment_start + length AS b FROM extent WHERE segment = s.id" \
    " UNION ALL SELECT segment_start, segment_start + length FROM past_extent" \
    " WHERE segment = s.id)))"

static const struct rule snapshot_rules[] = {
    {"SELECT * FROM (SELECT max(" HIGHEST("number + 1", "snapshot") ", " LIFETIMES("inode") ", "
     LIFETIMES("dirent") ", " LIFETIMES("symlink") ", " LIFETIMES("xattr") ", "
     LIFETIMES("extent") ") AS due, " NOW " AS now) WHERE now < due",
     "the counter of snapshots, at %lld, has not reached it",
     "INSERT INTO counter VALUES (3, ?1) ON CONFLICT DO UPDATE SET value = ?1",
     .fix_args = 1, .subject = OF_SNAPSHOT},
    {"SELECT number FROM snapshot s WHERE NOT deleted"
     " AND number + 1 NOT IN (SELECT undo_view FROM receiving) AND (typeof(name) != 'blob'"
     " OR length(name) NOT BETWEEN 1 AND 64 OR CAST(name AS TEXT) GLOB '*[^A-Za-z0-9._-]*'"
     " OR CAST(name AS TEXT) GLOB '[.-]*' OR instr(name, x'00') OR EXISTS (SELECT 1 FROM snapshot"
     " WHERE name = s.name AND number < s.number AND NOT deleted))",
     "its name is impossible, or is another's",
     "UPDATE snapshot SET name = CAST('found-' || number AS BLOB) WHERE number = ?1",
     .fix_args = 1, .subject = OF_SNAPSHOT},
    {"SELECT * FROM (SELECT " HIGHEST("ino", "past_inode") " AS highest,"
     " (SELECT value FROM counter WHERE id = 1) AS next) WHERE highest >= next",
     "the inode counter, at %lld, has not passed it",
     "UPDATE counter SET value = ?1 + 1 WHERE id = 1", .fix_args = 1, .subject = OF_PAST_INODE},
    OUTLIVES_RULE("inode", "n.ino = p.ino", "itself"),
    OUTLIVES_RULE("dirent", "n.dir = p.dir AND n.name = p.name", "a name"),
    OUTLIVES_RULE("symlink", "n.ino = p.ino", "its target"),
    OUTLIVES_RULE("xattr", "n.ino = p.ino AND n.name = p.name", "an extended attribute"),
};

static const struct rule past_rules[] = {
    UNSEEN_RULE("past_inode", "a version"),
    UNSEEN_RULE("past_dirent", "a name"),
    UNSEEN_RULE("past_symlink", "a target"),
    UNSEEN_RULE("past_xattr", "an extended attribute"),
    UNSEEN_RULE("past_extent", "an extent"),
    {"SELECT DISTINCT ino FROM past_dirent d WHERE " LEADS_NOWHERE(" AND number < d.died"),
     "it has a former name, but is missing",
     "DELETE FROM past_dirent AS d WHERE ino = ?1 AND " LEADS_NOWHERE(" AND number < d.died"),
     .fix_args = 1, .subject = OF_PAST_INODE},
    {"SELECT DISTINCT ino FROM dirent d WHERE EXISTS (SELECT 1 FROM snapshot)"
     " AND ino IN (SELECT ino FROM inode) AND " LEADS_NOWHERE(""),
     "it has a name, but is missing",
     "UPDATE dirent AS d SET born = " NOW " WHERE ino = ?1 AND " LEADS_NOWHERE(""),
     .fix_args = 1, .subject = OF_PAST_INODE},

    {"SELECT ino, start, died FROM past_extent WHERE start < 0 OR length <= 0"
     " OR start + length > 1 << 60 OR class NOT BETWEEN 0 AND 15 OR length > 1 << 4 * class"
     " OR (class > 0 AND length <= 1 << 4 * (class - 1))",
     "its extent at %lld is impossible", DELETE_EXTENT, .fix_args = 3, .subject = OF_PAST_INODE},
    {"SELECT ino, start, died FROM past_extent e LEFT JOIN segment s ON s.id = e.segment"
     " WHERE s.kind IS NULL OR s.kind NOT IN (0, 1) OR segment_start < 0"
     " OR (s.kind = 0 AND segment_start + e.length > s.length)",
     "its bytes from %lld on are lost: they are in no data segment",
     DELETE_EXTENT, .fix_args = 3, .subject = OF_PAST_INODE},
    {"SELECT born, died, sum(due) AS all_due FROM (SELECT born, died, length AS due, 0 AS counted"
     " FROM past_extent UNION ALL SELECT born, died, 0, bytes FROM past_bytes)"
     " GROUP BY died, born HAVING all_due != sum(counted)",
     "the bytes that it holds until snapshot %lld are %lld, which is not their count",
     "REPLACE INTO past_bytes VALUES (?2, ?1, ?3)", .fix_args = 3, .subject = OF_SNAPSHOT},

    {"SELECT segment FROM shared WHERE segment NOT IN (SELECT id FROM segment)",
     "it is shared, but missing",
     "DELETE FROM shared WHERE segment = ?1", .fix_args = 1, .subject = OF_SEGMENT},
    {"SELECT id, due, live FROM (SELECT id, live,"
     " (SELECT CAST(total(extent.length) AS INT) FROM extent WHERE segment = id)"
     " + (SELECT CAST(total(past_extent.length) AS INT) FROM past_extent WHERE segment = id) AS due"
     " FROM segment WHERE kind IN (0, 1) AND NOT " IS_SHARED ") WHERE live != due",
     "it has %lld live bytes, not %lld",
     "UPDATE segment SET live = ?2 WHERE id = ?1", .fix_args = 2, .subject = OF_SEGMENT},
    {"SELECT id, due, live FROM (SELECT id, live, stale, " DISTINCT_BYTES " AS due FROM shared"
     " CROSS JOIN segment s ON s.id = shared.segment) WHERE live < due OR (live > due AND NOT stale)",
     "it is shared, and has %lld live bytes, not %lld",
     "UPDATE segment SET live = ?2 WHERE id = ?1", .fix_args = 2, .subject = OF_SEGMENT},
};
// clang-format on

const struct rules check_snapshot_rules = RULES(snapshot_rules);
const struct rules check_past_rules = RULES(past_rules);
