/* fsck's rules about names, for one inode. They take time by what that inode has, where check.c
 * reads whole tables. */
#include "meta/check.h"

#include "meta/sql.h"

#include <errno.h>

// clang-format off
#define NAMES "(SELECT count(*) FROM dirent WHERE dirent.ino = ?1)"
#define DIRECTORY(ino) "EXISTS (SELECT 1 FROM inode d WHERE d.ino = " ino " AND d.mode >> 12 = 4" \
                       " AND d.nlink > 0)"
#define THIS_DIRECTORY "SELECT 1 FROM inode WHERE ino = ?1 AND mode >> 12 = 4 AND nlink > 0 AND "

/* Each query gives a row if inode ?1 has the problem. */
static const struct {
    const char *find, *problem;
} rules[] = {
    {"SELECT 1 WHERE ?1 = 1 AND (NOT " DIRECTORY("1") " OR " NAMES " > 0)",
     "the root is no directory, or has a name"},
    {"SELECT 1 FROM dirent WHERE dir = ?1 AND NOT " DIRECTORY("?1"),
     "it holds names, but is no directory"},
    {"SELECT 1 FROM dirent WHERE ino = ?1 AND NOT " DIRECTORY("dirent.dir"),
     "it has a name in something that is no directory"},
    {"SELECT 1 WHERE ?1 != 1 AND " NAMES " != coalesce((SELECT CASE WHEN mode >> 12 = 4"
     " THEN min(nlink, 1) ELSE nlink END FROM inode WHERE ino = ?1), 0)",
     "it does not have as many names as it should"},
    {THIS_DIRECTORY "parent != coalesce((SELECT dir FROM dirent WHERE ino = ?1), 1)",
     "its parent is not the directory that holds it"},
    {THIS_DIRECTORY "nlink != 2 + (SELECT count(*) FROM dirent CROSS JOIN inode child"
     " ON child.ino = dirent.ino WHERE dir = ?1 AND child.mode >> 12 = 4)",
     "its count of links is wrong"},
    {THIS_DIRECTORY "(SELECT count(DISTINCT cookie) < count(*) OR max(cookie) >= next_cookie"
     " FROM dirent WHERE dir = ?1)",
     "its names do not each have a place in its listing"},
};
// clang-format on

int meta_check_inode(struct meta *meta, uint64_t ino, const char **problem)
{
    *problem = NULL;
    for (size_t i = 0; i < sizeof rules / sizeof rules[0]; i++) {
        int err = sql_first(meta, rules[i].find, SQL_ARGS(SQL_INT(ino)), NULL, NULL);
        if (!err)
            *problem = rules[i].problem;
        if (err != -ENOENT)
            return err;
    }
    return 0;
}
