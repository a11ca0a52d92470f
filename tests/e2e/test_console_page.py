"""The console's page in a real browser, and the JSON behind it."""

import json
from urllib.parse import quote

from browser import Tab
from harness import ROOT, Cluster, wait_for
from harness.console import fetch, metrics, with_consoles
from harness.ingress import call, with_ingress
from harness.node_sdk import node_environment
from stage import Stage
from subscriber import Subscriber

MARKUP = "<img src=x onerror=\"document.title='ran'\">&a=b+c#%"
FAMILY = "\U0001f468\u200d\U0001f469\u200d\U0001f467"


def listed(node, path, **headers):
    status, text = fetch(node, f"/api/{path}", **headers)
    assert status == 200, text
    return json.loads(text)


def every_row(node, path):
    page = {"next": ""}
    while True:
        page = listed(node, f"{path}&from={page['next']}")
        yield from page["rows"]
        if not page["next"]:
            return


def go(tab, view):
    tab.click(f"nav a[href='#/{view}']")
    tab.await_count(f"main > #{view} .filters", 1)


def submit(tab, form, **fields):
    for name, value in fields.items():
        tab.fill(f"{form} [name={name}]", value)
    tab.evaluate(f"document.querySelector('{form}').requestSubmit()")


def find_out_why_orders_failed(tab, node):
    """As docs/console.md says."""
    assert call(node, "default/Order/17/place", ["lamp", 3]).status == 422
    wait_for(lambda: metrics(node)["keel_completions_total"] == 2, "this node to apply the failure")
    submit(tab, "#find", id="17")
    tab.await_text("#histories", "Order/17")
    assert tab.count("#histories a") == 1
    tab.check_layout("search")
    tab.click("#histories a")
    tab.await_text("#history summary .error", "only 2 of lamp available")
    tab.click("#history summary")
    tab.await_text("#history .invocation .invocation summary", "Stock/lamp reserve [3]")
    tab.await_text("#state", "It has no state")
    tab.check_layout("refused-order")

    assert call(node, f"default/Order/{quote(MARKUP, safe='')}/place", [MARKUP, 1]).status == 200
    tab.await_text("#health.warn", "The failed list has 1 request.")
    tab.click("#health a")
    tab.await_text("#failed tbody .error", f"the bank does not answer for {MARKUP}")
    tab.check_layout("failed")
    tab.click("#failed tbody a")
    tab.await_text("#failure", "keel failed retry 1 --app default")
    tab.check_layout("failure")
    tab.click("#failure a[href^='#/request']")
    tab.await_text("#history .setbacks", "the bank does not answer")
    tab.click("#history a[href^='#/actor']")
    tab.await_text("#state", '"cents":2500')
    tab.await_text("#reminders", "expiry")
    tab.await_count("#history > div > div > .invocation", 2)
    assert tab.text(".title h2").startswith(f"Order/{MARKUP}")
    tab.check_layout("actor")
    assert tab.count("img") == 0


def read_errors_of_other_sdks(tab):
    tab.evaluate("import('./parts.js').then(parts => { window.readError = parts.readError })")
    wait_for(lambda: tab.evaluate("'readError' in window"), "the module")
    for error in (
        json.dumps({"error": True, "message": "KeyError: 1", "stack": "at charge"}),
        json.dumps({"message": "KeyError: 1", "stack": "at charge"})[:-4],
        r"Traceback (most recent call last):\n  in charge\nKeyError: 1\n",
    ):
        read = tab.evaluate(f"readError({json.dumps(error)})")
        assert read["message"] == "KeyError: 1" and " char" in read["trace"]


def page_through_requests(tab, stage):
    client = stage.player("client")
    client.run("repeat 119 {tell Nobody/n m {}}")
    client.run(f"tell Nobody/{FAMILY * 100} last {{}}")
    tab.await_text("[data-count=requests]", "120")
    go(tab, "requests")
    for page, rows in ((1, 50), (2, 50), (3, 20)):
        tab.await_text(".pager", f"Page {page}")
        assert tab.count("#requests tbody tr") == rows
        tab.click("[name=next]")
    assert (
        tab.text("#requests tbody tr:last-child [data-heading=Target]") == f"Nobody/{FAMILY * 80}…"
    )
    tab.check_layout("requests")
    tab.click("[name=previous]")
    tab.await_text(".pager", "Page 2")
    submit(tab, ".filters", id=FAMILY * 100)
    tab.await_count("#requests tbody tr", 1)
    submit(tab, ".filters", type="Other")
    tab.await_text("#requests", "Nothing matches")


def see_a_deadlock(tab, stage):
    host = stage.player("host", "A", "B")
    host.begin("call A/1 out {gate go; call B/1 back {value 1}}")
    host.begin("call B/1 out {gate go; call A/1 back {value 1}}")
    stage.expect("start .*", 2)
    stage.open("go")
    tab.await_text("#health.bad", "queues behind")
    go(tab, "members")
    tab.await_text("#members tbody", "A, B")
    tab.check_layout("members")
    go(tab, "requests")
    submit(tab, ".filters", type="A")
    tab.await_count("#requests tbody tr", 2)
    assert "awaits its call" in tab.text("#requests") and "behind" in tab.text("#requests")
    tab.click("#requests tbody a")
    tab.await_text(".title", "As of")
    assert tab.count("#stack tbody tr") == 4  # It goes on to all that the request waits for.


def test_a_visit(sandbox):
    cluster = with_ingress(with_consoles(Cluster(sandbox))).start()
    node, other, third = cluster.nodes
    shop = ROOT / "tests/e2e/node_sdk/shop.js"
    host = cluster.client("node", shop, **node_environment(sandbox))
    url = f"http://{node.http}/"
    tab = Tab(sandbox, url)
    tab.await_text("#health.good", "3 nodes up")
    host.expect("^serving")
    find_out_why_orders_failed(tab, node)
    read_errors_of_other_sdks(tab)

    stage = Stage(cluster)
    page_through_requests(tab, stage)
    cluster.keel("produce", "orders", stdin="placed\n" * 1234)
    Subscriber(cluster).do("subscribe ledger orders end")
    go(tab, "topics")
    tab.await_text("#topics [data-heading=Events]", "1,234")
    tab.check_layout("topics")

    tab.click("h1 a")
    wait_for(lambda: tab.count(".chart .first .line:not([d=''])") >= 2, "the charts")
    third.process.kill()
    tab.await_text("#health", "Node 3 is unreachable")
    assert "Node 3" in tab.text("#nodes tr.bad")
    tab.check_layout("overview")
    see_a_deadlock(tab, stage)

    other.process.kill()
    tab.await_text("#health.bad", "There is no leader")
    go(tab, "failed")
    tab.await_text("#failed tbody", "the bank does not answer")
    node.process.kill()
    tab.await_text("#health.bad", "This node has not answered since")
    assert tab.text("title") == "No answer · Keel node 1"
    assert tab.errors == []
    assert all(each.startswith((url, "data:")) for each in tab.requests)


def test_listings_are_whole_and_bounded(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).start()
    (node,) = cluster.nodes
    # A deactivation would take its actor off the list, and count as a completion.
    host = Stage(cluster).player("host", "A", idle=3_600_000)
    host.run("fan 120 A {}")
    assert sorted(int(row["id"]) for row in every_row(node, "actors?type=A")) == list(range(120))

    host.run("; ".join(f"set A/big k{n} {n}" for n in range(60)))
    host.run("filler 3000000; set A/big large $")
    rows = list(every_row(node, "state?application=default&type=A&id=big"))
    state = {row["key"]: row["value"] for row in rows}
    large = state.pop("large")
    assert state == {f"k{n}": str(n) for n in range(60)} and len(rows) == 61
    assert 16000 < len(large) < 16400 and large.endswith("…")

    host.run("set A/big large x" + "é" * 9000)
    (row,) = listed(node, "state?application=default&type=A&id=big&from=%00large")["rows"]
    assert row["value"] == "x" + "é" * 8190 + "…"
    seen = metrics(node)
    assert seen["keel_request_seconds_count"] == seen["keel_completions_total"] == 120
    assert seen["keel_request_seconds_sum"] > 0


def test_topics_are_listed_with_their_groups_lag(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).start()
    (node,) = cluster.nodes
    subscriber = Subscriber(cluster).do("create first 1", "create t 2", "create last 1")
    subscriber.do(*(f"subscribe s{n} t end" for n in range(60)))
    subscriber.process.kill()
    wait_for(lambda: metrics(node)["keel_members"] == 0, "the subscriber to be evicted")
    cluster.keel("produce", "t", stdin="event\n" * 7)
    rows = list(every_row(node, "topics?"))
    assert [row["topic"] for row in rows] == ["first", *["t"] * 60, "last"]
    assert len({row["group"] for row in rows[1:-1]}) == 60
    assert {(row["events"], row["lag"]) for row in rows[1:-1]} == {(7, 7)}
    assert [row["topic"] for row in every_row(node, "topics?topic=st")] == ["first", "last"]
    assert len(list(every_row(node, "topics?group=/s59/"))) == 1


def test_bad_questions_get_their_cause(sandbox):
    (node,) = with_consoles(Cluster(sandbox, size=1)).start().nodes
    actor = "application=a&type=T&id="
    for path, status, words in (
        ("nothing", 404, "no such listing"),
        ("state?application=a", 400, "name the actor"),
        ("request?number=0", 400, "from 1"),
        ("stack?number=" + "9" * 30, 400, "from 1"),
        (f"history?{actor}&limit=1001", 400, "1 to 1000"),
        ("actors?id=" + "x" * 9000, 400, "so long"),
        (f"history?{actor}", 200, '"invocations"'),
        *((f"{each}?from=%ff%ff%", 200, '"rows":[]') for each in ("actors", "failed", "topics")),
    ):
        answer = fetch(node, f"/api/{path}")
        assert answer[0] == status and words in answer[1], (path, answer)


def test_a_client_sees_only_what_it_may(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).secure()
    rights = {
        "auditor": ["--inspects", "*"],
        "owner": ["--apps", "default", "--topics", "mine"],
        "neighbour": ["--inspects", "other"],
        "caller": ["--calls", "default/*"],
    }
    for name, flags in rights.items():
        cluster.keel("certs", cluster.certs, "--client", name, *flags)
    (node,) = cluster.start().nodes
    tokens = {name: (cluster.certs / name / "token").read_text().strip() for name in rights}
    host = Stage(cluster).player("host", "A")
    host.run("topic mine; topic secret; set A/a k secret; tell A/a m {fail secret}")
    host.run("remind A/a secret 3600000 0 {}; tell Nobody/secret m {}")
    wait_for(lambda: "secret" in cluster.keel("failed", "list").stdout, "the failure")

    def readers(path, word="secret"):
        assert fetch(node, f"/api/{path}")[0] == 401
        return {
            name
            for name, token in tokens.items()
            if word in fetch(node, f"/api/{path}", Authorization=f"Bearer {token}")[1]
        }

    for path in ("failed?", "failure?number=1", "request?number=1", "requests?", "stack?number=2"):
        assert readers(path) == {"auditor"}
        assert readers(f"{path}&application=default") == {"auditor", "owner"}
        assert readers(f"{path}&application=other") == set()
    for path in ("state", "history", "reminders"):
        assert readers(f"{path}?application=default&type=A&id=a") == {"auditor", "owner"}
    assert readers("topics") == readers("overview", "deadlocks") == {"auditor"}
    assert readers("topics", "mine") == {"auditor", "owner"}
    assert readers("members", "name an application") == {"owner", "neighbour", "caller"}
