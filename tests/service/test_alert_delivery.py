"""Receivers that redirect, are slow or ask for patience."""

import time

import pytest

from service.alerts import delivery
from service.alerts.delivery import AlertSender, targets_in
from service.storage.alerts import NewAlert, add_alert
from tests.support.processes import free_port, webhook


@pytest.fixture
def alerts(site, monkeypatch):
    monkeypatch.setattr(delivery, "FIRST_RETRY_S", 0)
    with site.folder.database.writing() as connection:
        add_alert(connection, NewAlert(kind="no_data", title="One", body="Text", path="/"), "pending")
    return site.folder.alerts


def deliver(alerts, urls, rounds=1):
    courier = AlertSender(alerts, targets := targets_in(urls), "Plant", "")
    for target in targets * rounds:
        courier.deliver(target)


def test_a_redirect_to_a_login_page_is_no_delivery(alerts):
    with webhook() as hook:
        hook.refusing, hook.answer = True, (302, {"Location": "/login"})
        deliver(alerts, hook.url)
    assert len(alerts.pending()) == 1


def test_a_slow_receiver_gets_it_once(alerts):
    with webhook() as hook:
        hook.delay_s = 4.5
        deliver(alerts, hook.url, rounds=2)
    assert (len(hook.messages), alerts.pending()) == (1, [])


def test_an_alert_that_gets_no_answer_stays_undelivered_and_is_tried_ever_more_rarely(alerts):
    with webhook() as hook:
        hook.delay_s, waits_min = 0.5, []
        courier = AlertSender(alerts, targets := targets_in(f"{hook.url}?rto=0.1"), "Plant", "")
        for _ in range(3):
            targets[0].next_try_s = 0
            courier.deliver(targets[0])
            waits_min.append(round((targets[0].next_try_s - time.monotonic()) / 60))
    assert (waits_min, len(alerts.pending())) == ([15, 30, 60], 1)


def test_a_receiver_that_says_too_many_is_left_alone_for_a_while(alerts):
    with webhook() as hook:
        hook.refusing, hook.answer = True, (429, {"Retry-After": "600"})
        deliver(alerts, hook.url, rounds=3)
    assert (len(hook.refused), len(alerts.pending())) == (1, 1)


def test_correcting_a_url_sends_nothing_again_to_one_who_has_it(alerts):
    with webhook() as hook, webhook() as other:
        other.refusing = True
        deliver(alerts, f"{hook.url} {other.url}")
        other.refusing = False
        deliver(alerts, f"{hook.url.replace('hunter2', 'changed')} {other.url}")
    assert (len(hook.messages), len(other.messages), alerts.pending()) == (1, 1, [])


def test_the_test_alert_gives_the_cause_and_no_secret(cli, monkeypatch):
    with webhook() as hook:
        hook.refusing, hook.answer = True, (401, {})
        monkeypatch.setenv("TROUGHWATCH_ALERT_URLS", f"{hook.url} json://127.0.0.1:{free_port()}")
        said = cli("test-alert", status=2).err
    assert ("401" in said, "Connection refused" in said, "hunter2" in said) == (True, True, False)
