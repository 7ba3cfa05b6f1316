"""The mutants keep up with the source. `make mutants` runs them."""

import pytest
from mutants.run import AREAS, ROOT, mutants_of


@pytest.mark.parametrize("area", AREAS)
def test_each_mutant_changes_one_place_and_names_tests_that_exist(area):
    for mutant in mutants_of(area):
        assert (ROOT / mutant.file).read_text(encoding="utf-8").count(mutant.old) == 1, mutant
        assert mutant.new != mutant.old and mutant.tests, mutant
        for test in mutant.tests:
            path, *names = test.partition("[")[0].split("::")
            assert (ROOT / path).exists(), mutant
            assert all(name in (ROOT / path).read_text(encoding="utf-8") for name in names), mutant
