/* A build with CHECK_LOCKS must abort when a lock is misused, or all other tests pass for nothing.
 * Each misuse runs in a child process. */
#include "fs/base/lock.h"

#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

static struct mutex outer = MUTEX_INITIALIZER(LOCK_ROWS);
static struct mutex other_outer = MUTEX_INITIALIZER(LOCK_ROWS);
static struct mutex inner = MUTEX_INITIALIZER(LOCK_POOL);

/* Returns the child's wait status, and what it wrote to stderr. */
static int run_in_child(void (*work)(void), char *said, size_t size)
{
    FILE *log = tmpfile();
    int status;

    assert_non_null(log);
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        if (dup2(fileno(log), STDERR_FILENO) < 0 || setrlimit(RLIMIT_CORE, &(struct rlimit){0}))
            _exit(1);
        work();
        _exit(0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(fseek(log, 0, SEEK_SET), 0);
    said[fread(said, 1, size - 1, log)] = '\0';
    assert_int_equal(fclose(log), 0);
    return status;
}

static void use_in_order(void)
{
    mutex_lock(&outer);
    mutex_lock(&inner);
    assert_held(&outer);
    assert_held(&inner);
    mutex_unlock(&inner);
    mutex_unlock(&outer);
}

static void test_locks_in_order_pass(void **state)
{
    char said[512];

    (void)state;
    assert_int_equal(run_in_child(use_in_order, said, sizeof said), 0);
    assert_string_equal(said, "");
}

static void take_out_of_order(void)
{
    mutex_lock(&inner);
    mutex_lock(&outer);
}

static void take_two_of_one_rank(void)
{
    mutex_lock(&outer);
    mutex_lock(&other_outer);
}

static void wait_with_inner_held(void)
{
    pthread_cond_t cond;

    cond_init(&cond);
    mutex_lock(&outer);
    mutex_lock(&inner);
    cond_wait_ms(&cond, &outer, 1);
}

static void assert_without_lock(void)
{
    assert_held(&outer);
}

static void assert_after_unlock(void)
{
    mutex_lock(&outer);
    mutex_unlock(&outer);
    assert_held(&outer);
}

static void assert_with_other_lock(void)
{
    mutex_lock(&other_outer);
    assert_held(&outer);
}

static void test_misuse_aborts(void **state)
{
    static const struct {
        const char *name;
        void (*misuse)(void);
        const char *message;
    } rows[] = {
        {"out of order", take_out_of_order, "locks are taken out of order"},
        {"two of one rank", take_two_of_one_rank, "locks are taken out of order"},
        {"a wait under an inner lock", wait_with_inner_held, "locks are taken out of order"},
        {"never taken", assert_without_lock, "assert_without_lock needs the lock"},
        {"given up", assert_after_unlock, "assert_after_unlock needs the lock"},
        {"another of its rank", assert_with_other_lock, "assert_with_other_lock needs the lock"},
    };
    char said[512];

    (void)state;
    for (size_t i = 0; i < sizeof rows / sizeof rows[0]; i++) {
        int status = run_in_child(rows[i].misuse, said, sizeof said);
        if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGABRT || !strstr(said, rows[i].message))
            fail_msg("%s: wait status %#x, and it said \"%s\"", rows[i].name, status, said);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_locks_in_order_pass),
        cmocka_unit_test(test_misuse_aborts),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
