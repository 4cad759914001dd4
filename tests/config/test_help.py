import pytest

from grabi.cli.usage import usage
from grabi.config.jobs import VERBS


@pytest.mark.parametrize("verb", VERBS)
def test_a_verbs_help_starts_with_the_keys_of_its_example(verb):
    first_key = VERBS[verb].example.partition("=")[0]
    assert usage(verb).partition("Common keys:\n")[2].startswith(f"  {first_key}=")


def test_a_verbs_help_has_no_keys_of_other_verbs():
    assert "because=" in usage("recommend") and "patience=" in usage("train")
    assert not any(key in usage("recommend") for key in ("patience=", "algo", "data.holdout="))
    assert len(usage().splitlines()) < 30
