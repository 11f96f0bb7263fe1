"""Numbers as people type them, and two people who change one plant file."""

import pytest

from service.errors import UserError
from service.messages.language import typed_number
from service.setup.changes import merged


@pytest.mark.parametrize(
    ("text", "number"),
    [("0,157", 0.157), ("346,5", 346.5), ("4 000", 4000), ("1.200,50", 1200.5), ("1,200,000", 1.2e6), ("−3.07", -3.07)],
)
def test_a_clear_number_is_read(text, number):
    assert typed_number(text, "Price") == number


@pytest.mark.parametrize(
    ("text", "said"), [("4,000", "meant as 4000"), ("1.200", "meant as 1200"), ("1.2.3", "no number")]
)
def test_a_doubtful_one_is_asked_about(text, said):
    with pytest.raises(UserError, match=f"Price: .*{said}"):
        typed_number(text, "Price")
    assert typed_number("37.231", "Latitude", below=90) == 37.231


def test_only_what_was_changed_is_saved_and_a_real_conflict_is_named():
    before = 'name = "A"\n[prices]\nreceiver = 900\nloop_drain = 4000\n'
    mine, theirs = before.replace("900", "950"), before.replace("4000", "5000")
    assert merged(mine, before, theirs) == (theirs.replace("900", "950"), {})
    assert merged(mine, before, theirs.replace("900", "990"))[1] == {"prices.receiver": 990}
