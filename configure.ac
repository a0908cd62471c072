AC_PREREQ([2.69])
AC_INIT([piggyfs], [0.1.0])
AC_CONFIG_SRCDIR([codec/piggyback.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIR([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
LT_INIT

# A volume holds 64-bit times and sizes, whatever machine wrote it. A library's time_t may still be
# the narrow one, so none is passed to a library: see fs/fuse/wire.h.
AC_SUBST([WIDE_TYPES_CPPFLAGS], ["-D_FILE_OFFSET_BITS=64 -D_TIME_BITS=64"])
AC_MSG_CHECKING([for a 64-bit time_t and off_t])
saved_cppflags=$CPPFLAGS
CPPFLAGS="$WIDE_TYPES_CPPFLAGS $CPPFLAGS"
AC_COMPILE_IFELSE([AC_LANG_PROGRAM([[#include <sys/types.h>
    _Static_assert(sizeof(time_t) == 8 && sizeof(off_t) == 8, "too narrow");]])],
    [AC_MSG_RESULT([yes])],
    [AC_MSG_RESULT([no])
     AC_MSG_ERROR([times after 2038 need a 64-bit time_t: use glibc 2.34 or later])])
CPPFLAGS=$saved_cppflags
AC_CHECK_FUNC([posix_spawn_file_actions_addclosefrom_np], [],
    [AC_MSG_ERROR([posix_spawn_file_actions_addclosefrom_np is missing: use glibc 2.34 or later])])

m4_ifndef([PKG_PROG_PKG_CONFIG], [m4_fatal([pkg.m4 is missing: install the Debian package pkgconf])])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"],
      [AC_MSG_ERROR([pkg-config is missing: install the Debian package pkgconf])])

# PIGGY_NEED(PREFIX, MODULE, DEBIAN-PACKAGE)
AC_DEFUN([PIGGY_NEED], [PKG_CHECK_MODULES([$1], [$2], [],
    [AC_MSG_ERROR([$2 is missing: install the Debian package $3])])])
PIGGY_NEED([FUSE], [fuse3 >= 3.12], [libfuse3-dev])
PIGGY_NEED([ISAL], [libisal], [libisal-dev])
PIGGY_NEED([ZSTD], [libzstd >= 1.4], [libzstd-dev])
PIGGY_NEED([SQLITE], [sqlite3 >= 3.37], [libsqlite3-dev])
PIGGY_NEED([CRYPTO], [libcrypto >= 3.0], [libssl-dev])
PIGGY_NEED([SODIUM], [libsodium >= 1.0.18], [libsodium-dev])
AC_CHECK_LIB([sqlite3], [sqlite3session_create], [:],
    [AC_MSG_ERROR([this SQLite lacks the session extension: install the Debian package libsqlite3-dev])],
    [$SQLITE_LIBS])

PKG_CHECK_MODULES([CMOCKA], [cmocka], [have_cmocka=yes], [have_cmocka=no
    AC_MSG_WARN([cmocka is missing, so make check will fail: install the Debian package libcmocka-dev])])

AC_ARG_VAR([PYTHON], [Python 3.9 or later, for the tests])
AC_PATH_PROG([PYTHON], [python3], [python3])
AS_IF([! "$PYTHON" -c '' 2>/dev/null],
      [AC_MSG_WARN([python3 is missing, so make check will fail: install the Debian package python3])])

AC_ARG_WITH([s3], AS_HELP_STRING([--without-s3], [leave out S3 nodes, and with them libcurl and expat]),
            [], [with_s3=check])
have_s3=no
AS_IF([test "$with_s3" != no], [PKG_CHECK_MODULES([S3], [libcurl >= 7.75 libcrypto expat], [have_s3=yes], [
    s3_advice="S3 nodes need the Debian packages libcurl4-openssl-dev and libexpat1-dev"
    AS_IF([test "$with_s3" = yes], [AC_MSG_ERROR([$s3_advice])], [AC_MSG_WARN([$s3_advice])])])])
AS_IF([test "$have_s3" = yes], [AC_DEFINE([HAVE_S3], [1], [Define to build the S3 back end.])])
AM_CONDITIONAL([HAVE_S3], [test "$have_s3" = yes])

AC_ARG_ENABLE([sanitizers],
    AS_HELP_STRING([--enable-sanitizers@<:@=LIST@:>@], [build with address,undefined, or with LIST (such as thread)]),
    [], [enable_sanitizers=no])
AS_IF([test "$enable_sanitizers" = yes], [enable_sanitizers=address,undefined])
AS_IF([test "$enable_sanitizers" != no],
      [SANITIZE_FLAGS="-fsanitize=$enable_sanitizers -fno-sanitize-recover=all -fno-omit-frame-pointer"])
AC_SUBST([SANITIZE_FLAGS])

AC_ARG_ENABLE([lock-checks],
    AS_HELP_STRING([--enable-lock-checks], [abort if locks are misused, as sanitizer builds always do]))
AS_IF([test "$enable_lock_checks" = yes || test "$enable_sanitizers" != no],
      [LOCK_CPPFLAGS=-DCHECK_LOCKS])
AC_SUBST([LOCK_CPPFLAGS])

WARN_CFLAGS="-Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wno-format-nonliteral"
AC_ARG_ENABLE([werror], AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors]))
AS_IF([test "$enable_werror" = yes], [WARN_CFLAGS="$WARN_CFLAGS -Werror"])
AC_SUBST([WARN_CFLAGS])

AC_CHECK_HEADER([simde/simde-arch.h], [],
    [AC_MSG_WARN([SIMDe is missing, so make check will fail: install the Debian package libsimde-dev])])

AC_ARG_VAR([CLANG], [clang with libFuzzer, for the fuzz targets])
AC_PATH_PROG([CLANG], [clang], [clang])
AC_MSG_CHECKING([for libFuzzer])
echo 'int LLVMFuzzerTestOneInput(void) { return 0; }' >conftest.c
AS_IF([$CLANG -fsanitize=fuzzer,address conftest.c -o conftest >&AS_MESSAGE_LOG_FD 2>&1],
      [have_fuzzer=yes], [have_fuzzer=no])
rm -f conftest conftest.c
AC_MSG_RESULT([$have_fuzzer])
AM_CONDITIONAL([HAVE_FUZZER], [test "$have_fuzzer" = yes])

# mount(8) looks for its helpers only in /sbin, so an install for the whole system puts them there.
AC_ARG_WITH([helper-dir],
    AS_HELP_STRING([--with-helper-dir=DIR], [where mount.piggyfs and its like go
                   @<:@/sbin if the prefix is /usr or /usr/local, else SBINDIR@:>@]),
    [helperdir=$withval], [helperdir='$(if $(filter /usr /usr/local,$(prefix)),/sbin,$(sbindir))'])
AC_SUBST([helperdir])
AC_ARG_WITH([systemd-unit-dir],
    AS_HELP_STRING([--with-systemd-unit-dir=DIR], [where units go @<:@PREFIX/lib/systemd/system@:>@]),
    [systemdunitdir=$withval], [systemdunitdir='${prefix}/lib/systemd/system'])
AC_SUBST([systemdunitdir])

AC_CONFIG_FILES([Makefile codec/piggyback.pc])
AC_OUTPUT
