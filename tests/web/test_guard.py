import pytest
from pydantic import ValidationError

from controller.site.settings import HttpSettings
from controller.web.guard import access

TOKEN = "a-token-of-some-length"
SESSION = "/api/v1/session?evse_id=a&session_id=s"


def statuses(site, cases):
    """The answer to a change under each set of headers. It takes effect only if that is 204."""
    site.submit(site.event("a"))
    answers = []
    for priority, headers in enumerate(cases, 1):
        status = site.client.patch(
            SESSION, json={"priority": priority}, headers=headers
        ).status_code
        assert (site.view().vehicles[0].priority == priority) == (status == 204)
        answers.append(status)
    return answers


def test_loopback_takes_changes_only_from_its_own_page_and_programs(start_site):
    site = start_site()
    cases = [
        ({}, 204),
        ({"Origin": site.url}, 204),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 204),
        ({"Host": "[::1]:1"}, 204),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "rebound.example", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Host": "["}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, 403),
        ({"X-Forwarded-Host": "depot.example"}, 403),
        ({"X-Forwarded-Proto": "https"}, 403),
        ({"Via": "1.1 proxy"}, 403),
        ({"CF-Connecting-IP": "192.0.2.1"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ]
    assert statuses(site, [headers for headers, _ in cases]) == [status for _, status in cases]


def test_a_token_is_needed_wherever_it_is_set(start_site):
    site = start_site(http={"token": TOKEN, "hosts": ["Depot.example"]})
    right = {"Authorization": f"Bearer {TOKEN}"}
    cases = [
        ({}, 401),
        ({"Authorization": f"Bearer {TOKEN}x"}, 401),
        ({"Authorization": b"Bearer \xe9"}, 401),
        (right, 204),
        (right | {"Host": "depot.example", "X-Forwarded-For": "192.0.2.1"}, 204),
        (right | {"Origin": "http://other.example"}, 403),
    ]
    assert statuses(site, [headers for headers, _ in cases]) == [status for _, status in cases]
    assert TOKEN not in site.client.get("/api/v1/site").text


def test_beyond_loopback_without_a_token_is_read_only(start_site):
    assert access(HttpSettings(listen="0.0.0.0:9464")) == "closed"
    site = start_site(http={"hosts": ["depot.example"]})
    assert statuses(site, [{}]) == [403]
    assert site.client.get("/api/v1/site").json()["changes"] == "closed"


def test_an_unknown_name_reaches_only_the_monitoring(start_site):
    client = start_site().client
    client.headers["Host"] = "rebound.example"
    for path in ("/", "/api/v1/site", "/api/v1/history.csv"):
        assert "http.hosts" in client.get(path).json()["detail"]
    for path in ("/metrics", "/healthz", "/readyz"):
        assert client.get(path).status_code == client.head(path).status_code == 200


def test_bodies_are_bounded_and_the_page_cannot_be_framed(start_site):
    client = start_site().client
    client.headers["Content-Type"] = "application/json"
    assert client.patch(SESSION, content=b" " * 5000).status_code == 413
    assert client.patch(SESSION, content=iter([b"{}"])).status_code == 411
    assert "frame-ancestors 'none'" in client.get("/").headers["Content-Security-Policy"]


@pytest.mark.parametrize("keys", [{"token": ""}, {"token": "short"}, {"hosts": ["http://a:80"]}])
def test_weak_settings_are_refused(keys):
    with pytest.raises(ValidationError):
        HttpSettings(**keys)
