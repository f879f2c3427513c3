"""A test that is marked `both_ways` runs with the front, and again through pyfuse3 alone."""


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_ways") and "mounts" in metafunc.fixturenames:
        metafunc.parametrize("front", [True, False], ids=["front", "nofront"])
