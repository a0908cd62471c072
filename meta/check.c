/* Checking the tree for fsck.
 *
 * Each rule is a query for the rows that break it, and a way to fix one. They are in an order in
 * which no fix breaks an earlier rule. Where rows disagree, data wins: an inode is made again for
 * the extents or names that it had, and a size grows to cover its extents.
 *
 * Snapshots keep the rows that a fix changes. Only a bad extent is fixed for them too, since they
 * could not read it either. */
#include "meta/check.h"

#include "meta/check_past.h"
#include "meta/check_rule.h"
#include "meta/dirent.h"
#include "meta/past.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* The S_IFMT bits of a mode. */
#define TYPE "mode >> 12"
#define IS_DIR "(" TYPE " = 4)"
#define IS_FILE "(" TYPE " = 8)"
#define IS_LINK "(" TYPE " = 10)"
#define INODES "(SELECT ino FROM inode)"
#define HAS_NAME "EXISTS (SELECT 1 FROM dirent WHERE dirent.ino = inode.ino)"
#define HAS_CHILD "EXISTS (SELECT 1 FROM dirent WHERE dir = inode.ino)"
#define IN_CLEANUP "(inode.ino IN (SELECT ino FROM cleanup))"
#define BAD_NAME                                                                                   \
    "(typeof(name) != 'blob' OR length(name) NOT BETWEEN 1 AND 255 OR name IN (x'2e', x'2e2e')"    \
    " OR instr(name, x'2f') OR instr(name, x'00'))"
#define DELETE_EXTENT "DELETE FROM extent WHERE ino = ?1 AND start = ?2"
#define DELETE_NAMES "DELETE FROM dirent WHERE dir = ?1 AND ino = ?2"

#define FINDING_VALUES 3
#define NAME_BYTES 64

/* The columns of a rule's query. The first is the inode or segment at fault. */
struct finding {
    int64_t values[FINDING_VALUES];
};

struct check {
    struct meta *meta;
    bool fixing; /* Or else only report. */
    struct timespec now;
    void (*report)(void *arg, const char *problem, bool fixed);
    void *arg;
    /* Those of one rule. They are all gathered first, since a fix changes the rows that the query
     * reads. */
    struct finding *findings;
    size_t count, capacity;
};

/* Its owner and permissions are lost, so it goes to the owner of the root directory. */
static int make_inode(struct check *check, uint64_t ino, uint32_t mode)
{
    struct meta_inode root = {0};
    bool dir = S_ISDIR(mode);

    int err = meta_inode_get(check->meta, META_ROOT_INO, &root);
    if (err && err != -ENOENT)
        return err;
    return meta_inode_insert(check->meta, &(struct meta_inode){
                                              .ino = ino,
                                              .generation = 1,
                                              .mode = mode,
                                              .uid = root.uid,
                                              .gid = root.gid,
                                              .nlink = dir ? 2 : 1,
                                              .atime = check->now,
                                              .mtime = check->now,
                                              .ctime = check->now,
                                              .parent = dir ? META_ROOT_INO : 0,
                                              .next_cookie = dir ? META_FIRST_COOKIE : 0,
                                          });
}

static int remake_dir(struct check *check, uint64_t ino)
{
    return make_inode(check, ino, S_IFDIR | (ino == META_ROOT_INO ? 0755 : 0700));
}

static int remake_file(struct check *check, uint64_t ino)
{
    return make_inode(check, ino, S_IFREG | 0600);
}

static int add_name(struct check *check, uint64_t dir_ino, const char *name, uint64_t ino)
{
    struct meta_inode dir, inode;

    int err = meta_inode_get(check->meta, dir_ino, &dir);
    if (!err)
        err = meta_inode_get(check->meta, ino, &inode);
    if (!err)
        err = meta_dirent_insert(check->meta, dir_ino, name, ino, dir.next_cookie++);
    if (err)
        return err;
    if (S_ISDIR(inode.mode)) {
        dir.nlink++;
        inode.parent = dir_ino;
    } else {
        inode.nlink = 1;
    }
    dir.mtime = dir.ctime = check->now;
    err = meta_inode_update(check->meta, &dir);
    return err ? err : meta_inode_update(check->meta, &inode);
}

/* The first of `stem`, `stem`.1 and so on that is free (*ino is then 0) or, with `dir_will_do`,
 * that is a directory. */
static int pick_name(struct check *check, uint64_t dir, const char *stem, bool dir_will_do,
                     char name[NAME_BYTES], uint64_t *ino)
{
    for (unsigned attempt = 0;; attempt++) {
        struct meta_inode inode = {0};
        uint64_t cookie;

        snprintf(name, NAME_BYTES, attempt ? "%s.%u" : "%s", stem, attempt);
        int err = meta_dirent_get(check->meta, dir, name, &inode, &cookie);
        *ino = inode.ino;
        if (err || (dir_will_do && S_ISDIR(inode.mode)))
            return err == -ENOENT ? 0 : err;
    }
}

/* Name it after its number. /lost+found is made if it is missing, and under another name if a file
 * has that one. */
static int link_in_lost_found(struct check *check, uint64_t ino)
{
    char name[NAME_BYTES], stem[NAME_BYTES / 2];
    uint64_t home, unused;

    int err = pick_name(check, META_ROOT_INO, "lost+found", true, name, &home);
    if (!err && !home) {
        err = meta_inode_reserve(check->meta, 1, &home);
        if (!err)
            err = remake_dir(check, home);
        if (!err)
            err = add_name(check, META_ROOT_INO, name, home);
    }
    snprintf(stem, sizeof stem, "#%llu", (unsigned long long)ino);
    if (!err)
        err = pick_name(check, home, stem, false, name, &unused);
    return err ? err : add_name(check, home, name, ino);
}

/* Once one directory of a cycle has a name in /lost+found, the others are reached through it. */
static int break_cycle(struct check *check, uint64_t ino)
{
    uint64_t top;

    int err = meta_climb(check->meta, ino, NULL, NULL, &top);
    if (err != -ELOOP)
        return err;
    err = past_renew_around(check->meta, top);
    if (!err)
        err = sql_run(check->meta, "DELETE FROM dirent WHERE ino = ?", SQL_ARGS(SQL_INT(top)));
    return err ? err : link_in_lost_found(check, top);
}

// clang-format off
static const struct rule tree_rules[] = {
    {"SELECT 1 WHERE 1 NOT IN " INODES,
     "the root directory is missing", .fix_by = remake_dir},
    {"SELECT ino FROM inode WHERE ino = 1 AND NOT " IS_DIR,
     "the root is not a directory",
     "UPDATE inode SET mode = mode & 4095 | (4 << 12) WHERE ino = ?1", .fix_args = 1},
    {"SELECT ino, mode FROM inode WHERE " TYPE " NOT IN (1, 2, 4, 6, 8, 10, 12)",
     "its mode, %llo, has no known type",
     "UPDATE inode SET mode = mode & 511 | (CASE WHEN " HAS_CHILD " THEN 4"
     " WHEN ino IN (SELECT ino FROM symlink) THEN 10 ELSE 8 END << 12) WHERE ino = ?1",
     .fix_args = 1},
    {"SELECT DISTINCT dir FROM dirent WHERE dir > 1 AND dir NOT IN " INODES,
     "it holds names, but is missing", .fix_by = remake_dir},
    {"SELECT DISTINCT ino FROM extent WHERE ino > 1 AND ino NOT IN " INODES,
     "it holds data, but is missing", .fix_by = remake_file},
    {"SELECT ino FROM inode WHERE " IS_LINK " AND NOT EXISTS (SELECT 1 FROM symlink"
     " WHERE symlink.ino = inode.ino AND length(target) BETWEEN 1 AND 4095)",
     "it is a symbolic link without a target",
     "UPDATE inode SET mode = 8 << 12 | 384, size = 0 WHERE ino = ?1", .fix_args = 1},
    {"SELECT ino FROM inode WHERE min(atime_ns, mtime_ns, ctime_ns) < 0"
     " OR max(atime_ns, mtime_ns, ctime_ns) > 999999999",
     "one of its times is impossible",
     "UPDATE inode SET atime_ns = max(0, atime_ns % 1000000000),"
     " mtime_ns = max(0, mtime_ns % 1000000000), ctime_ns = max(0, ctime_ns % 1000000000)"
     " WHERE ino = ?1", .fix_args = 1},

    {"SELECT symlink.ino FROM symlink LEFT JOIN inode USING (ino) WHERE " IS_LINK " IS NOT 1",
     "it has a target, but is no symbolic link",
     "DELETE FROM symlink WHERE ino = ?1", .fix_args = 1},
    {"SELECT DISTINCT ino FROM xattr WHERE ino NOT IN " INODES,
     "it has extended attributes, but is missing",
     "DELETE FROM xattr WHERE ino = ?1", .fix_args = 1},
    {"SELECT ino FROM cleanup WHERE ino NOT IN " INODES,
     "it awaits cleaning up, but is missing",
     "DELETE FROM cleanup WHERE ino = ?1", .fix_args = 1},

    {"SELECT ino, start FROM extent LEFT JOIN inode USING (ino) WHERE " IS_FILE " IS NOT 1",
     "it has an extent at %lld, but is no regular file", DELETE_EXTENT, .fix_args = 2},
    {"SELECT ino, start, length FROM extent WHERE start < 0 OR length <= 0"
     " OR start + length > 1 << 60",
     "its extent at %lld, of %lld bytes, is impossible", DELETE_EXTENT, .fix_args = 2},
    {"SELECT ino, start, e.length FROM extent e LEFT JOIN segment s ON s.id = e.segment"
     " WHERE s.kind IS NULL OR s.kind NOT IN (0, 1)",
     "its bytes from %lld on, %lld of them, are lost: they are in no data segment",
     DELETE_EXTENT, .fix_args = 2},
    {"SELECT ino, start, e.length FROM extent e CROSS JOIN segment s ON s.id = e.segment"
     " WHERE segment_start < 0 OR (s.kind = 0 AND segment_start + e.length > s.length)",
     "its bytes from %lld on, %lld of them, are lost: they lie outside their segment",
     DELETE_EXTENT, .fix_args = 2},
    {"SELECT ino, start FROM (SELECT ino, start, length, max(start + length) OVER (PARTITION BY ino"
     " ORDER BY start ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach FROM extent)"
     " WHERE start + length < reach",
     "its extent at %lld lies inside another", DELETE_EXTENT, .fix_args = 2},
    {"SELECT ino, start, next FROM (SELECT ino, start, length,"
     " lead(start) OVER (PARTITION BY ino ORDER BY start) AS next FROM extent)"
     " WHERE start + length > next",
     "its extents at %lld and %lld overlap",
     "UPDATE extent SET length = ?3 - start WHERE ino = ?1 AND start = ?2", .fix_args = 3},
    {"SELECT ino, due, size FROM (SELECT ino, size, CASE"
     " WHEN " IS_LINK " THEN (SELECT length(target) FROM symlink WHERE symlink.ino = inode.ino)"
     " WHEN NOT " IS_FILE " THEN 0"
     " ELSE max(CASE WHEN size BETWEEN 0 AND 1 << 60 THEN size ELSE 0 END,"
     "  CASE WHEN " IN_CLEANUP " THEN 0 ELSE coalesce((SELECT max(start + length) FROM extent"
     "  WHERE extent.ino = inode.ino), 0) END) END AS due FROM inode) WHERE size != due",
     "its size should be %lld, not %lld",
     "UPDATE inode SET size = ?2 WHERE ino = ?1", .fix_args = 2},
    {"SELECT ino, due, allocated FROM (SELECT ino, allocated, (SELECT CAST(total(length) AS INT)"
     " FROM extent WHERE extent.ino = inode.ino) AS due FROM inode) WHERE allocated != due",
     "its extents hold %lld bytes, not %lld",
     "UPDATE inode SET allocated = ?2 WHERE ino = ?1", .fix_args = 2},

    {"SELECT * FROM (SELECT (SELECT max(ino) FROM inode) AS highest,"
     " coalesce((SELECT value FROM counter WHERE id = 1), 0) AS next) WHERE highest >= next",
     "the inode counter, at %lld, has not passed it",
     "INSERT INTO counter VALUES (1, ?1 + 1) ON CONFLICT DO UPDATE SET value = ?1 + 1",
     .fix_args = 1},
    {"SELECT dir, ino FROM dirent WHERE ino NOT IN " INODES,
     "it holds a name for inode %lld, which is missing", DELETE_NAMES, .fix_args = 2},
    {"SELECT dir, dirent.ino FROM dirent LEFT JOIN inode ON inode.ino = dir"
     " WHERE " IS_DIR " IS NOT 1",
     "it holds a name for inode %lld, but is no directory", DELETE_NAMES, .fix_args = 2},
    {"SELECT dir, ino FROM dirent WHERE ino = 1",
     "it holds a name for the root", DELETE_NAMES, .fix_args = 2},
    {"SELECT dir, ino FROM dirent WHERE " BAD_NAME,
     "it holds an impossible name for inode %lld", DELETE_NAMES " AND " BAD_NAME, .fix_args = 2},
    {"SELECT ino, names FROM (SELECT ino, (SELECT count(*) FROM dirent"
     " WHERE dirent.ino = inode.ino) AS names FROM inode WHERE " IS_DIR ") WHERE names > 1",
     "it is a directory with %lld names",
     "DELETE FROM dirent WHERE ino = ?1 AND (dir, name) != (SELECT dir, name FROM dirent"
     " WHERE ino = ?1 ORDER BY dir != (SELECT parent FROM inode WHERE ino = ?1), cookie LIMIT 1)",
     .fix_args = 1},

    {"SELECT ino FROM inode WHERE ino != 1 AND NOT " HAS_NAME
     " AND (nlink != 0 OR NOT " IN_CLEANUP " OR " HAS_CHILD ")",
     "it has no name, and belongs in /lost+found", .fix_by = link_in_lost_found},
    {"WITH RECURSIVE reached (ino) AS ("
     " SELECT ino FROM inode WHERE " IS_DIR " AND (ino = 1 OR NOT " HAS_NAME ")"
     " UNION SELECT dirent.ino FROM reached CROSS JOIN dirent ON dir = reached.ino"
     " CROSS JOIN inode ON inode.ino = dirent.ino WHERE " IS_DIR ")"
     "SELECT ino FROM inode WHERE " IS_DIR " AND ino NOT IN reached",
     "it is a directory that the root does not lead to", .fix_by = break_cycle},
    {"SELECT ino, due, parent FROM (SELECT ino, parent, CASE ino WHEN 1 THEN 1"
     " ELSE (SELECT dir FROM dirent WHERE dirent.ino = inode.ino) END"
     " AS due FROM inode WHERE " IS_DIR ") WHERE parent != due",
     "its parent is inode %lld, not %lld",
     "UPDATE inode SET parent = ?2 WHERE ino = ?1", .fix_args = 2},
    {"SELECT dir FROM dirent GROUP BY dir HAVING count(DISTINCT cookie) < count(*)"
     " OR min(cookie) < 3 OR max(cookie) > 1 << 62",
     "its names do not each have a place in its listing",
     "UPDATE dirent SET cookie = place + 2 FROM (SELECT name AS placed,"
     " row_number() OVER (ORDER BY cookie) AS place FROM dirent WHERE dir = ?1)"
     " WHERE dir = ?1 AND name = placed", .fix_args = 1},
    {"SELECT ino, due, next_cookie FROM (SELECT ino, next_cookie, coalesce((SELECT max(cookie)"
     " FROM dirent WHERE dir = inode.ino), 2) + 1 AS due FROM inode WHERE " IS_DIR ")"
     " WHERE next_cookie < due",
     "the next place in its listing is %lld, not %lld",
     "UPDATE inode SET next_cookie = ?2 WHERE ino = ?1", .fix_args = 2},
    {"SELECT ino, due, nlink FROM (SELECT ino, nlink, CASE WHEN " IS_DIR
     " THEN 2 + (SELECT count(*) FROM dirent CROSS JOIN inode child ON child.ino = dirent.ino"
     "  WHERE dir = inode.ino AND child." TYPE " = 4)"
     " ELSE (SELECT count(*) FROM dirent WHERE dirent.ino = inode.ino) END AS due"
     " FROM inode WHERE ino = 1 OR " HAS_NAME ") WHERE nlink != due",
     "it has %lld links, not %lld",
     "UPDATE inode SET nlink = ?2 WHERE ino = ?1", .fix_args = 2},
    {"SELECT 1, due, counted FROM (SELECT (SELECT count(*) FROM inode) AS due,"
     " (SELECT value FROM counter WHERE id = 2) AS counted) WHERE counted IS NOT due",
     "its tree has %lld inodes, not %lld",
     "INSERT INTO counter VALUES (2, ?2) ON CONFLICT DO UPDATE SET value = ?2", .fix_args = 2},
};

/* Later formats count snapshots and clones too: see check_past.c. */
static const struct rule format1_rules[] = {
    {"SELECT id, due, live FROM (SELECT id, live, (SELECT CAST(total(extent.length) AS INT)"
     " FROM extent WHERE segment = id) AS due FROM segment WHERE kind IN (0, 1)) WHERE live != due",
     "it has %lld live bytes, not %lld",
     "UPDATE segment SET live = ?2 WHERE id = ?1", .fix_args = 2, .subject = OF_SEGMENT},
};
// clang-format on

static int take_finding(sqlite3_stmt *stmt, void *arg)
{
    struct check *check = arg;

    if (check->count == check->capacity) {
        size_t capacity = 2 * check->capacity + 16;
        struct finding *larger = realloc(check->findings, capacity * sizeof *larger);
        if (!larger)
            return -ENOMEM;
        check->findings = larger;
        check->capacity = capacity;
    }
    struct finding *finding = &check->findings[check->count++];
    for (int i = 0; i < FINDING_VALUES; i++)
        finding->values[i] = i < sqlite3_column_count(stmt) ? sqlite3_column_int64(stmt, i) : 0;
    return 0;
}

/* One path is enough to tell the user which file it is, so this stops the walk. */
static int add_path(void *arg, const char *path)
{
    sqlite3_str_appendf(arg, " (%s)", path);
    return 1;
}

static int fix(struct check *check, const struct rule *rule, const int64_t *values)
{
    struct sql_value args[] = {SQL_INT(values[0]), SQL_INT(values[1]), SQL_INT(values[2])};
    uint64_t subject = (uint64_t)values[0];

    int err = past_load(check->meta);
    if (!err && rule->subject == OF_INODE)
        err = past_renew_around(check->meta, subject);
    if (!err)
        err = rule->fix ? sql_run(check->meta, rule->fix, args, rule->fix_args)
                        : rule->fix_by(check, subject);
    past_forget(check->meta);
    return err;
}

static int report_and_fix(struct check *check, const struct rule *rule, const int64_t *values)
{
    static const char *const subjects[] = {[OF_INODE] = "inode %lld",
                                           [OF_SEGMENT] = "segment %016llx",
                                           [OF_PAST_INODE] = "inode %lld in snapshots",
                                           [OF_SNAPSHOT] = "snapshot number %lld"};
    sqlite3_str *words = sqlite3_str_new(NULL);
    uint64_t subject = (uint64_t)values[0];
    int err = 0;

    sqlite3_str_appendf(words, subjects[rule->subject], (long long)values[0]);
    if (rule->subject == OF_INODE && meta_view_of(check->meta, subject) == META_LIVE_VIEW)
        err = meta_inode_paths(check->meta, subject, add_path, words);
    sqlite3_str_appendall(words, ": ");
    sqlite3_str_appendf(words, rule->problem, (long long)values[1], (long long)values[2]);
    char *problem = sqlite3_str_finish(words);
    if (!err && !problem)
        err = -ENOMEM;
    if (!err && check->fixing)
        err = fix(check, rule, values);
    if (problem)
        check->report(check->arg, problem, check->fixing && !err);
    sqlite3_free(problem);
    return err;
}

static int apply_rules(struct check *check, struct rules rules)
{
    int err = 0;

    for (size_t r = 0; r < rules.count && !err; r++) {
        check->count = 0;
        err = sql_each(check->meta, rules.list[r].find, SQL_NO_ARGS, take_finding, check);
        for (size_t i = 0; i < check->count && !err; i++)
            err = report_and_fix(check, &rules.list[r], check->findings[i].values);
    }
    return err;
}

int meta_check_tree(struct meta *meta, bool mend, struct timespec now,
                    void (*report)(void *arg, const char *problem, bool fixed), void *arg)
{
    struct check check = {.meta = meta, .fixing = mend, .now = now, .report = report, .arg = arg};
    const struct rules tree = RULES(tree_rules), format1 = RULES(format1_rules);
    bool has_snapshots = meta->format >= 2;

    int err = has_snapshots ? apply_rules(&check, check_snapshot_rules) : 0;
    if (!err)
        err = apply_rules(&check, tree);
    if (!err)
        err = apply_rules(&check, has_snapshots ? check_past_rules : format1);
    free(check.findings);
    return err;
}
