MOUNTED_TESTS += tests/mounted/test_harness.py
