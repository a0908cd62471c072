/* A reader must be able to judge what it read without a lock that keeps the writer out, since that
 * lock would hide the races that we are looking for. So each word of a file holds the version of
 * the write that made it, and a hash of that version, the file and the place. Each file has one
 * writer, which publishes the range of versions that a block may have. */
#include "tests/unit/stress_load.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define WRITERS 3
#define READERS 3
#define FILES_PER_WRITER 2
#define STEPS_PER_ROUND 48 /* Of each writer. */
#define PAUSE_US 2000      /* Between reads, so that readers do not starve the writers of CPU. */

/* Files change in whole blocks. Their odd size keeps them out of line with those of the store. */
#define BLOCK_WORDS 625
#define BLOCK_BYTES (BLOCK_WORDS * sizeof(uint64_t))
#define FILE_BLOCKS 200
#define CALL_BLOCKS 64 /* The most that one call reads or writes. */

/* The files of the writers come first. */
#define UNCHANGING_FILE (WRITERS * FILES_PER_WRITER)
#define FILE_COUNT (UNCHANGING_FILE + 1)

struct file {
    char name[16];
    unsigned index;
    uint64_t ino;    /* For its writer only. */
    unsigned blocks; /* Likewise. */

    _Atomic uint32_t last_begun;            /* The version of the latest write. */
    _Atomic uint32_t finished[FILE_BLOCKS]; /* That of the last write to return, for each block. */
};

struct worker {
    pthread_t thread;
    unsigned index;
    uint64_t random;
    uint64_t words[CALL_BLOCKS * BLOCK_WORDS];
};

enum action {
    OVERWRITE,
    APPEND,
    TRUNCATE,
    DELETE,
    SYNC,
    READ,
    STATUS,
    ACTION_COUNT
};

static const char *const action_names[ACTION_COUNT] = {
    [OVERWRITE] = "overwrites", [APPEND] = "appends", [TRUNCATE] = "truncates",
    [DELETE] = "deletes",       [SYNC] = "syncs",     [READ] = "verified reads",
    [STATUS] = "status calls",
};

static struct files *files;
static struct heal *heal;
static struct file all_files[FILE_COUNT];
static struct worker writers[WRITERS], readers[READERS], observer, main_worker;
static _Atomic unsigned counts[ACTION_COUNT];
static _Atomic bool failed, round_is_over;

/* cmocka's assertions work only in the main thread. This makes all threads stop instead. */
__attribute__((format(printf, 1, 2))) static void report_failure(const char *format, ...)
{
    char text[256];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    fprintf(stderr, "stress: %s\n", text);
    failed = true;
}

static bool succeeded(int err, const char *call)
{
    if (err)
        report_failure("%s: %s", call, strerror(-err));
    return err == 0;
}

static uint32_t hash(uint64_t value)
{
    value *= UINT64_C(0x9e3779b97f4a7c15);
    return (uint32_t)((value ^ value >> 29) * UINT64_C(0xbf58476d1ce4e5b9) >> 32);
}

static unsigned random_below(struct worker *worker, unsigned limit)
{
    return hash(++worker->random) % limit;
}

static uint64_t word_at(const struct file *file, uint64_t place, uint32_t version)
{
    uint64_t high = (uint64_t)version << 32;

    return high | hash(high | (place * FILE_COUNT + file->index));
}

/* Writing */

static void make_file(struct file *file)
{
    struct files_new regular = {.mode = S_IFREG | 0600};
    struct files_entry entry;

    if (succeeded(files_make(files, META_ROOT_INO, file->name, &regular, &entry), "make"))
        file->ino = entry.st.st_ino;
    file->blocks = 0;
}

/* `first` is not past the end, so files have no holes. */
static void write_blocks(struct worker *worker, struct file *file, unsigned first, unsigned count)
{
    uint32_t version = ++file->last_begun;
    size_t len = count * BLOCK_BYTES, done = 0;

    for (size_t i = 0; i < len / sizeof(uint64_t); i++)
        worker->words[i] = word_at(file, (uint64_t)first * BLOCK_WORDS + i, version);
    int err = files_write(files, file->ino, first * BLOCK_BYTES, worker->words, len, &done);
    if (succeeded(err, "write") && done != len)
        report_failure("%s: wrote %zu bytes of %zu", file->name, done, len);
    for (unsigned block = first; block < first + count; block++)
        file->finished[block] = version;
    if (first + count > file->blocks)
        file->blocks = first + count;
}

static void write_somewhere(struct worker *worker, struct file *file)
{
    unsigned count = 1 + random_below(worker, CALL_BLOCKS);
    unsigned first = random_below(worker, FILE_BLOCKS - count + 1);

    if (first < file->blocks) {
        counts[OVERWRITE]++;
    } else {
        first = file->blocks;
        counts[APPEND]++;
    }
    write_blocks(worker, file, first, count);
}

static void truncate_file(struct worker *worker, struct file *file)
{
    if (file->blocks == 0)
        return;
    file->blocks = random_below(worker, file->blocks);
    struct stat wanted = {.st_size = (off_t)(file->blocks * BLOCK_BYTES)}, result;
    if (succeeded(files_setattr(files, file->ino, FILES_SET_SIZE, &wanted, &result), "truncate"))
        counts[TRUNCATE]++;
}

/* Whoever gives up the last hold on a deleted file reaps it, be that a reader or its writer. */
static void release_inode(uint64_t ino)
{
    if (files_forget(files, ino, 1))
        succeeded(files_reap(files), "reap");
}

static void delete_and_make_again(struct file *file)
{
    if (succeeded(files_unlink(files, META_ROOT_INO, file->name), "unlink"))
        counts[DELETE]++;
    release_inode(file->ino);
    make_file(file);
}

/* Reading */

/* Returns how many bytes there were. No word may be older than the last write to its block that had
 * returned before we looked the file up, nor newer than the last that has begun. */
static size_t read_and_verify(struct worker *worker, struct file *file, unsigned first)
{
    uint32_t oldest[CALL_BLOCKS];
    struct files_entry entry;
    size_t done = 0;

    for (unsigned i = 0; i < CALL_BLOCKS; i++)
        oldest[i] = first + i < FILE_BLOCKS ? file->finished[first + i] : UINT32_MAX;
    int err = files_lookup(files, META_ROOT_INO, file->name, &entry);
    if (err == -ENOENT)
        return 0; /* Its writer is between deleting it and making it again. */
    if (!succeeded(err, "lookup"))
        return 0;
    err = files_read(files, entry.st.st_ino, first * BLOCK_BYTES, worker->words,
                     sizeof worker->words, &done);
    release_inode(entry.st.st_ino);
    if (!succeeded(err, "read"))
        return 0;

    uint32_t newest = file->last_begun;
    if (done % sizeof(uint64_t) != 0)
        report_failure("%s ends inside a word", file->name);
    for (size_t i = 0; i < done / sizeof(uint64_t); i++) {
        uint64_t word = worker->words[i], place = (uint64_t)first * BLOCK_WORDS + i;
        uint32_t version = (uint32_t)(word >> 32), least = oldest[i / BLOCK_WORDS];
        if (version < least || version > newest || word != word_at(file, place, version)) {
            report_failure("%s: word %" PRIu64 " is %016" PRIx64 ", want a version from %" PRIx32
                           " to %" PRIx32,
                           file->name, place, word, least, newest);
            return 0;
        }
    }
    return done;
}

/* Only for a file that nobody is changing, so that its size is known too. */
static void verify_whole_file(struct worker *worker, struct file *file)
{
    size_t bytes = 0;

    for (unsigned first = 0; first < FILE_BLOCKS; first += CALL_BLOCKS)
        bytes += read_and_verify(worker, file, first);
    if (bytes != file->blocks * BLOCK_BYTES)
        report_failure("%s has %zu good bytes, want %zu", file->name, bytes,
                       file->blocks * BLOCK_BYTES);
}

/* The threads */

static void *run_writer(void *arg)
{
    struct worker *worker = arg;
    struct file *own = &all_files[(size_t)worker->index * FILES_PER_WRITER];

    for (unsigned step = 0; step < STEPS_PER_ROUND && !failed; step++) {
        struct file *file = &own[random_below(worker, FILES_PER_WRITER)];
        unsigned choice = random_below(worker, 16);

        if (choice == 0)
            delete_and_make_again(file);
        else if (choice == 1)
            truncate_file(worker, file);
        else if (choice == 2)
            verify_whole_file(worker, file);
        else
            write_somewhere(worker, file);

        /* Bytes go to the journal only if they are synced before their segment is sealed, and it
         * takes a long journal to bring a checkpoint about. */
        if (step % 4 != 0 && succeeded(files_sync(files), "sync"))
            counts[SYNC]++;
    }
    return NULL;
}

static void *run_reader(void *arg)
{
    struct worker *worker = arg;

    do {
        struct file *file = &all_files[random_below(worker, FILE_COUNT)];
        if (read_and_verify(worker, file, random_below(worker, FILE_BLOCKS)) > 0)
            counts[READ]++;
        usleep(PAUSE_US);
    } while (!round_is_over && !failed);
    return NULL;
}

/* At most one node is ever away, so the status must never speak of a loss. */
static void *run_observer(void *arg)
{
    struct heal_status status;
    struct statvfs space;

    (void)arg;
    do {
        if (!succeeded(heal_status(heal, &status), "status"))
            break;
        if (status.state == HEAL_FAILED || status.lost_files.count > 0 || !status.writable)
            report_failure("status: state %d, %zu lost files, trouble \"%s\"", (int)status.state,
                           status.lost_files.count, status.trouble);
        heal_status_free(&status);
        succeeded(files_statfs(files, &space), "statfs");
        counts[STATUS]++;
        usleep(10 * PAUSE_US);
    } while (!round_is_over && !failed);
    return NULL;
}

static void start_worker(struct worker *worker, unsigned index, void *(*run)(void *))
{
    static uint64_t started;

    worker->index = index;
    worker->random = ++started << 32;
    if (!succeeded(-pthread_create(&worker->thread, NULL, run, worker), "pthread_create"))
        abort();
}

static void join_worker(struct worker *worker)
{
    if (!succeeded(-pthread_join(worker->thread, NULL), "pthread_join"))
        abort();
}

void load_start(struct files *open_files, struct heal *open_heal)
{
    files = open_files;
    heal = open_heal;
    round_is_over = false;
    for (unsigned i = 0; i < WRITERS; i++)
        start_worker(&writers[i], i, run_writer);
    for (unsigned i = 0; i < READERS; i++)
        start_worker(&readers[i], i, run_reader);
    start_worker(&observer, 0, run_observer);
}

bool load_finish(void)
{
    for (unsigned i = 0; i < WRITERS; i++)
        join_worker(&writers[i]);
    round_is_over = true;
    for (unsigned i = 0; i < READERS; i++)
        join_worker(&readers[i]);
    join_worker(&observer);
    return !failed;
}

/* Before and after */

static struct file filler = {.name = "filler"};

bool load_prepare(struct files *open_files)
{
    const unsigned kept_blocks = 8, filler_blocks = CALL_BLOCKS;
    struct file *unchanging = &all_files[UNCHANGING_FILE];

    files = open_files;
    for (unsigned i = 0; i < FILE_COUNT; i++) {
        all_files[i].index = i;
        snprintf(all_files[i].name, sizeof all_files[i].name, "file-%u", i);
        make_file(&all_files[i]);
    }
    make_file(&filler);
    for (unsigned block = 0; block < FILE_BLOCKS && !failed; block += kept_blocks) {
        size_t done;
        write_blocks(&main_worker, unchanging, block, kept_blocks);
        succeeded(files_write(files, filler.ino, filler.blocks * BLOCK_BYTES, main_worker.words,
                              filler_blocks * BLOCK_BYTES, &done),
                  "write");
        filler.blocks += filler_blocks;
    }
    succeeded(files_sync(files), "sync");
    return !failed;
}

int load_delete_filler(struct files *open_files)
{
    int err = files_unlink(open_files, META_ROOT_INO, filler.name);

    release_inode(filler.ino);
    return err;
}

bool load_did_everything(void)
{
    for (unsigned i = 0; i < ACTION_COUNT; i++) {
        printf("%u %s\n", counts[i], action_names[i]);
        if (counts[i] == 0)
            report_failure("there were no %s", action_names[i]);
    }
    return !failed;
}

bool load_verify_files(struct files *open_files)
{
    files = open_files;
    for (unsigned i = 0; i < FILE_COUNT; i++)
        verify_whole_file(&main_worker, &all_files[i]);
    return !failed;
}
