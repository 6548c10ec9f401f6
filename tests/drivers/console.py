"""Uses the web console as an operator does, up to killing a query.

Usage: console.py URL TOKEN DATABASE SQL, where SQL is running in DATABASE on node b, and both hold markup.
"""

import json
import sys

from browser import Page, chromium

BACKGROUND = "getComputedStyle(document.body).backgroundColor"


def text_of(selector: str) -> str:
    return f"document.querySelector({json.dumps(selector)}).textContent"


def wait_for_text(page: Page, selector: str, text: str) -> None:
    page.wait(f"{text_of(selector)}.includes({json.dumps(text)})")


def sign_in(page: Page, url: str, token: str) -> None:
    page.call("Page.navigate", url=url)
    page.type("#token", "not-the-token")
    page.click("#login button")
    wait_for_text(page, "#login-problem", "does not accept")
    assert page.value(text_of("#map")) == ""
    page.type("#token", token)
    page.click("#login button")
    wait_for_text(page, "#summary", "3 of 3 nodes ready")


def look_around(page: Page, database: str) -> None:
    wait_for_text(page, '.node[data-key="b"] .replica', "127.0.0.1")
    wait_for_text(page, '.node[data-key="b"] .chips', database)
    assert page.value("document.querySelectorAll('.chart svg').length") == 3
    assert page.value("document.querySelector('.chart .curve').getBBox().width") > 100
    before = page.value(BACKGROUND)
    page.click("#theme")
    assert page.value(BACKGROUND) != before


def kill(page: Page, database: str, sql: str) -> None:
    page.type("#search", database)
    page.wait("document.querySelectorAll('tbody tr').length === 1")
    wait_for_text(page, "td.wide", sql)
    page.click("button.kill")
    wait_for_text(page, "#confirm p", sql)
    assert_no_markup(page)
    page.click("#confirm-yes")
    wait_for_text(page, "#toast", "The query is cancelled")
    wait_for_text(page, "tbody .pill", "idle")

    page.click("#tabs button:nth-child(4)")
    wait_for_text(page, "tbody", "code 394")
    assert_no_markup(page)
    page.click("#tabs button:nth-child(5)")
    wait_for_text(page, "tbody", "peers")
    assert_no_markup(page)


def assert_no_markup(page: Page) -> None:
    assert page.value("document.querySelectorAll('i, main img, td b, dialog img, dialog b').length") == 0
    assert page.value("document.title") == "House Gate"


def assert_well_behaved(page: Page, url: str, token: str) -> None:
    """No script failed, the policy blocked nothing, and nothing came from elsewhere."""
    for event in page.events:
        method, params = event["method"], event["params"]
        assert method != "Runtime.exceptionThrown", params
        assert method != "Log.entryAdded" or params["entry"]["source"] != "security", params
        if method == "Network.requestWillBeSent":
            asked = params["request"]["url"]
            assert asked.startswith(url.removesuffix("console")) and token not in asked, asked
    # The policy is in force: even a script of the page's own could not make markup from a string.
    assert (
        page.value("try { document.body.innerHTML = '<i></i>' } catch (error) { error.name }") == "TypeError"
    )


def main() -> None:
    url, token, database, sql = sys.argv[1:]
    with chromium() as page:
        sign_in(page, url, token)
        look_around(page, database)
        kill(page, database, sql)
        assert_well_behaved(page, url, token)
        page.click("#logout")
        page.wait(f"document.querySelector('#login').checkVisibility() && {text_of('#map')} === ''")


if __name__ == "__main__":
    main()
