import json
import pickle
import re
from dataclasses import replace
from datetime import date

import pytest

from heatloss.wording import with_interval
from messages import Message, as_stored, from_stored, joined
from scripts.messages import updated
from service.alerts import rules
from service.alerts.delivery import AlertSender, targets_in
from service.messages import alerts as alert_wording
from service.messages.language import _, catalogue, in_language, local, preferred, translate
from service.running.installation import Installation
from service.storage.alerts import add_alert
from tests.support.processes import webhook
from tests.support.sites import client_of


def forms(text):
    return [text] if isinstance(text, str) else list(text)


def test_every_message_has_a_translation_with_the_same_fields():
    """If this fails, run `python -m scripts.messages` and fill in service/language/es.po."""
    messages = [message for message in updated() if message.id]
    assert {message.id for message in catalogue("es") if message.id} == {message.id for message in messages}
    for message in messages:
        for english, spanish in zip(forms(message.id), forms(message.string), strict=True):
            assert spanish, english
            assert sorted(re.findall("{.*?}", spanish)) == sorted(re.findall("{.*?}", english))


@pytest.mark.parametrize(
    ("header", "language"),
    [
        ("", "en"),
        ("es-MX,en;q=0.9", "es"),
        ("en;q=0.2, ES;q=0.3", "es"),
        ("es;q=0", "en"),
        ("zh", "en"),
        ("es;q=x", "en"),
    ],
)
def test_the_browsers_language(header, language):
    assert preferred(header) == language


def test_numbers_and_dates_are_local_and_names_stay():
    with in_language("es"):
        assert (local(1234.5, ",.1f"), local(date(2025, 3, 4))) == ("1.234,5", "4 mar 2025")
        assert _("Loop {loop}", loop="1.200") == "Lazo 1.200"
        size = Message("up {rise}", rise=with_interval(1200, 250, "W"))
        old = Message(
            "{title} (old)",
            title=Message("{loop} {span}: probable vacuum loss, {size}", loop="1.2", span="OK", size=size),
        )
        assert translate(old) == "1.2 OK: probable pérdida de vacío, sube 1.200 ± 250 W (antiguo)"
        assert translate(str.__str__(old)) == "1.2 OK: probable vacuum loss, up 1,200 ± 250 W (old)"


def test_a_message_keeps_its_key_when_it_is_raised_joined_stored_or_sent_to_a_worker():
    done = Message("Set to {state} on {day} by {by}.", state=Message("done"), day=date(2025, 3, 4), by="Open {x}")
    whole = joined([str(ValueError(done)), "Not in the catalogue."])
    for message in (whole, from_stored(json.loads(json.dumps(as_stored(whole)))), pickle.loads(pickle.dumps(whole))):
        assert message == "Set to done on 2025-03-04 by Open {x}. Not in the catalogue."
        with in_language("es"):
            assert translate(message) == "Marcado como hecho el 4 mar 2025 por Open {x}. Not in the catalogue."


def test_a_stored_night_and_a_loss_are_shown_in_spanish(small, data):
    site = Installation(small.plant, data)
    site.folder.samples.losses.note("history", "a", Message("Not used: {name}.", name="Open"))
    with client_of(Installation(small.plant, data)) as client:
        page = client.get("/data", headers={"Accept-Language": "es"}).text
        reason = next(one["reason"] for one in client.get("/api/v1/nights").json()["nights"] if one["reason"])
    assert (reason[:20] in page, "Not used" in page, reason.startswith("The oil stood")) == (False, False, True)


def test_a_bad_file_is_refused_in_spanish(client):
    sent = {"files": {"file": ("Open the flight.csv", b"")}, "headers": {"Accept-Language": "es"}}
    assert "Open the flight.csv: el archivo está vacío. Expórtelo de nuevo." in client.post("/surveys", **sent).text


def test_a_stored_sentence_is_still_translated_after_the_code_has_reworded_it():
    old = "Trim its valve. The next nights will show the new flow."
    assert (old in updated(), old in updated().obsolete) == (False, True)
    with in_language("es"):
        assert translate(Message(old)).startswith("Ajuste su válvula")


def test_a_stored_alert_follows_a_reworded_template_and_keeps_the_english_of_its_day(small, site, monkeypatch):
    row = replace(small.analysis.ranking[0], loop="Do not replace yet")  # a name that is also a message
    sent = rules.fault(date(2025, 9, 10), row, next(s for s in row.spans if s.span == row.span), None)
    with site.folder.database.writing() as connection:
        add_alert(connection, sent, "no_target")
    stored = site.folder.alerts.alerts()[0]
    with in_language("es"):
        assert stored.local_body.startswith("Dónde: lazo Do not replace yet, tramo B-C (colector 2")
    assert (stored.local_title, stored.local_body) == (sent.title, sent.body)
    monkeypatch.setitem(alert_wording.TEMPLATES, "new_fault", "Look at {span} in {loop}")
    assert (stored.local_title, stored.title) == ("Look at B-C in Do not replace yet", sent.title)


def test_an_alert_is_sent_in_the_plants_language(small, site):
    row = small.analysis.ranking[0]
    alert = rules.fault(date(2025, 9, 10), row, next(s for s in row.spans if s.span == row.span), None)
    with webhook() as hook:
        AlertSender(site.folder.alerts, targets_in(hook.url), "Planta", "", "es").send_unstored(alert)
    (message,) = hook.messages
    assert message["title"].startswith("Planta: NE02 B-C: probable pérdida de vacío")
    assert "Dónde: lazo NE02, tramo B-C (colector 2, receptores 19 a 36; colector 3" in message["message"]
    assert not re.search(r"\b(the|of|is|span)\b", message["message"])
