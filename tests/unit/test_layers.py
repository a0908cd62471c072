"""The layering check, on a small tree that passes until a case breaks one rule."""

import sys

import harness

FLOORS = """
floor src/base: low high  # A comment.
floor src/node: node.h types
floor src/node/dir: private inner
    dir
beside src/node/s3: s3 absent
floor src/node: node
if HAVE_S3: src/node/s3/*
unless HAVE_S3: src/node/s3/absent.c
only src/node/s3: curl_* curl/*
never src/node/dir: low_io*
exports lib.so: low low_io
"""


def function(name, *calls):
    declarations = "".join(f"void {call}(void);\n" for call in calls)
    return declarations + f"void {name}(void) {{ {' '.join(call + '();' for call in calls)} }}\n"


def include(path):
    """The compiler skips it, so that it may name anything. The check does not."""
    return f'#if 0\n#include "{path}"\n#endif\n'


TREE = {
    "src/base/low.h": "",
    "src/base/low.c": include("src/base/low.h") + function("low") + function("low_io"),
    "src/base/high.h": include("src/base/low.h"),
    "src/base/high.c": include("src/base/high.h") + function("high", "low", "low_io"),
    "src/node/node.h": "",
    "src/node/types.h": include("src/node/node.h"),
    "src/node/dir/private.h": include("src/node/types.h"),
    "src/node/dir/inner.h": include("src/node/dir/private.h"),
    "src/node/dir/dir.h": "",
    "src/node/dir/dir.c": include("src/node/dir/inner.h") + function("dir", "high"),
    "src/node/s3/s3.c": include("curl/curl.h") + function("s3", "curl_easy_init"),
    "src/node/s3/absent.c": function("s3"),
    "src/node/node.c": include("src/node/dir/dir.h") + function("node", "dir", "s3"),
    "tests/test.h": include("src/node/dir/private.h"),
}


class Layers(harness.Case):
    def setUp(self):
        super().setUp()
        harness.need_tools("cc", "nm")
        self.tree, self.build = self.directory("tree"), self.directory("build")
        self.objects = []
        self.add(".ci/floors", FLOORS)
        (self.build / "config.h").write_text("#define HAVE_S3 1\n")
        for path, text in TREE.items():
            self.add(path, text)
        self.objects.remove("src/node/s3/absent.o")
        self.link()

    def add(self, path, text):
        """Append to a file, and compile it."""
        (self.tree / path).parent.mkdir(parents=True, exist_ok=True)
        with open(self.tree / path, "a", encoding="utf-8") as file:
            file.write(text)
        if path.endswith(".c"):
            name = path[:-1] + "o"
            (self.build / name).parent.mkdir(parents=True, exist_ok=True)
            harness.run("cc", "-c", "-fPIC", self.tree / path, "-o", self.build / name)
            if name not in self.objects:
                self.objects.append(name)

    def link(self):
        harness.run("cc", "-shared", "src/base/low.o", "-o", "lib.so", cwd=self.build)

    def check(self, *options, code):
        done = harness.run(sys.executable, "-B", harness.SOURCE / ".ci/layers.py", "--source",
                           self.tree, *options, *self.objects, cwd=self.build, code=code)
        return done.stdout + done.stderr

    def assert_problems(self, *problems):
        lines = self.check(code=1).splitlines()
        self.assertCountEqual([line for line in lines if not line.startswith(("note:", "layers:"))],
                              problems)

    def test_a_sound_tree_passes(self):
        said = self.check(code=0)
        self.assertIn("13 files checked", said)
        self.assertIn("leaves out src/node/s3/absent.c", said)

    def test_calls_that_do_not_go_down(self):
        self.add("src/base/low.c", function("bad1", "high"))
        self.add("src/node/dir/dir.c", function("bad2", "node", "s3"))
        self.add("src/base/high.c", "__attribute__((weak)) " + function("bad3", "dir"))
        self.assert_problems(
            "src/base/low.c uses high of src/base/high.c, which is higher in its folder",
            "src/base/high.c uses dir of src/node/dir/dir.c, which is on a higher floor",
            "src/node/dir/dir.c uses node of src/node/node.c, which is on a higher floor",
            "src/node/dir/dir.c uses s3 of src/node/s3/s3.c, which stands beside it")

    def test_includes_that_do_not_go_down(self):
        self.add("src/base/low.h", include("high.h") + include("../node/types.h"))
        self.add("src/node/s3/s3.c", include("src/node/dir/dir.h") + include("tests/test.h"))
        self.assert_problems(
            "src/base/low.h includes src/base/high.h, which is higher in its folder",
            "src/base/low.h includes src/node/types.h, which is on a higher floor",
            "src/node/s3/s3.c includes src/node/dir/dir.h, which stands beside it",
            "src/node/s3/s3.c includes tests/test.h, which is on no floor")

    def test_private_headers(self):
        self.add("src/node/node.c", include("src/node/dir/private.h"))
        self.add("src/node/dir/dir.h", include("src/node/dir/inner.h"))
        self.assert_problems(
            "src/node/node.c includes src/node/dir/private.h, which is private to its folder",
            "src/node/node.c includes src/node/dir/dir.h, which is private to its folder")

    def test_names_that_belong_to_a_folder(self):
        self.add("src/node/dir/dir.c",
                 include("curl/curl.h") + function("bad", "curl_easy_init", "low_io"))
        self.assert_problems(
            "src/node/dir/dir.c uses curl_easy_init, which only src/node/s3 may use",
            "src/node/dir/dir.c uses curl/curl.h, which only src/node/s3 may use",
            "src/node/dir/dir.c uses low_io, which src/node/dir may not use")

    def test_exports(self):
        self.add("src/base/low.c", function("extra"))
        self.link()
        self.add(".ci/floors", "exports lib.so: gone\n")
        self.assert_problems("lib.so exports extra, which is not in the table",
                             "lib.so does not export gone")

    def test_the_table_and_the_files_must_agree(self):
        self.add("src/new/new.c", function("new"))
        self.add("src/base/new.h", "")
        self.add(".ci/floors", "floor src/top: gone\n")
        self.assert_problems("src/new/new.c is not in the table",
                             "src/base/new.h is not in the table",
                             "src/top/gone is in the table, but has no file")

    def test_a_bad_table(self):
        for line, message in [("floor src/base: low", "listed twice"),
                              ("except src/base: low", "cannot understand")]:
            (self.tree / ".ci/floors").write_text(FLOORS + line)
            self.assertIn(message, self.check(code=2))

    def test_a_missing_object_never_passes(self):
        self.objects.remove("src/node/s3/s3.o")  # It is still there, from an earlier build.
        self.assert_problems("src/node/s3/s3.c has no object in this build")
        (self.build / "src/base/high.o").unlink()
        self.assertIn("cannot read the symbols of src/base/high.o", self.check(code=2))

    def test_a_build_with_the_stand_in(self):
        (self.build / "config.h").write_text("/* #undef HAVE_S3 */\n")
        self.objects.remove("src/node/s3/s3.o")
        self.assert_problems("src/node/s3/absent.c has no object in this build")
        self.objects.append("src/node/s3/absent.o")
        self.assertIn("leaves out src/node/s3/s3.c", self.check(code=0))
        self.add("src/node/s3/s3.c", include("src/node/dir/dir.h"))
        self.objects.remove("src/node/s3/s3.o")
        self.assert_problems("src/node/s3/s3.c includes src/node/dir/dir.h, which stands beside it")

    def test_a_stale_object_is_ignored(self):
        self.add("src/base/old.c", function("old", "node"))
        (self.tree / "src/base/old.c").unlink()
        self.objects.remove("src/base/old.o")
        self.check(code=0)

    def test_libtool_objects(self):
        self.add("src/base/low.c", function("bad", "high"))
        base = self.build / "src/base"
        (base / ".libs").mkdir()
        (base / "low.o").rename(base / ".libs/low.o")
        (base / "low.lo").write_text("pic_object='.libs/low.o'\nnon_pic_object=none\n")
        self.objects[self.objects.index("src/base/low.o")] = "src/base/low.lo"
        self.assertIn("low.c uses high", self.check(code=1))

    def test_suggesting_an_order(self):
        self.assertEqual(self.check("--suggest", "src/base", code=0), "floor src/base: low high\n")
        self.add("src/base/low.c", include("src/base/high.h"))
        self.assertEqual(self.check("--suggest", "src/base", code=0),
                         "floor src/base: low.h high.h low high\n")
        self.add("src/base/low.c", function("bad", "high"))
        said = self.check("--suggest", "src/base", code=1)
        self.assertIn("circle: high.c low.c\n", said)
        self.assertIn("src/base/low.c uses high of src/base/high.c", said)


if __name__ == "__main__":
    harness.main()
