"""Headless Chromium, which can reach nothing but files and the loopback address."""

import pytest

from streamhawk.cli import main
from tests.support import need, need_module, wait_until

_FLAGS = [
    "--headless=new",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1200,2600",
]


class Page:
    """Each question is one script, since the live page replaces its elements every second."""

    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def open(self, address):
        self.driver.get("about:blank")
        self.driver.get(address)
        return self

    def each(self, selector, expression="node.textContent"):
        nodes = "[...document.querySelectorAll(arguments[0])].filter((node) => node.checkVisibility())"
        return self.run(f"return {nodes}.map((node) => {expression})", selector)

    def rows(self, table):
        return self.each(f"{table} tr:has(td)", "[...node.cells].map((cell) => cell.textContent.trim())")

    def figures(self):
        return dict(self.each(".figure", "[...node.children].slice(0, 2).map((part) => part.textContent)"))

    def plot(self, label, selector, expression="node.textContent"):
        return self.each(f'.card > .plot svg[aria-label*="{label}"] {selector}', expression)

    def find(self, selector, index=0):
        return self.driver.find_elements("css selector", selector)[index]

    def point(self, selector, across, down):
        """Return a chain of actions that starts at these shares of an element's width and height."""
        from selenium.webdriver import ActionChains

        node = self.find(selector)
        offset = (across - 0.5) * node.size["width"], (down - 0.5) * node.size["height"]
        return ActionChains(self.driver, duration=0).move_to_element_with_offset(node, *map(round, offset))

    def map_colours(self, index):
        """The RGBA of each tile, as [y][x]."""
        return self.run(
            """const map = document.querySelectorAll("canvas")[arguments[0]], pen = map.getContext("2d");
            const upTo = (length, make) => Array.from({ length }, (_, i) => make(i));
            return upTo(map.height, (y) => upTo(map.width, (x) => [...pen.getImageData(x, y, 1, 1).data]));""",
            index,
        )

    def marked_tiles(self, style, columns, rows):
        places = self.each(f".card:first-child .map .{style}", "[node.style.left, node.style.top].map(parseFloat)")
        return {(round(left * columns / 100), round(top * rows / 100)) for left, top in places}

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture(scope="session")
def _driver():
    need_module("selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = need("chromium", "chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in _FLAGS:
        options.add_argument(flag)
    # Given a driver's path, selenium downloads none.
    with webdriver.Chrome(options, webdriver.ChromeService(need("chromedriver", "chromium-driver"))) as driver:
        yield driver


@pytest.fixture
def page(_driver):
    """After every test: no script failed, no label ran as code, and nothing was drawn from a missing number."""
    page = Page(_driver)
    page.errors()
    yield page
    assert page.run("return window.broken") is None
    drawn = page.run("return document.querySelector('main')?.innerHTML ?? ''")
    assert not [word for word in ("NaN", "Infinity", ">undefined", ">null", "<img") if word in drawn]
    assert page.errors() == []
    _driver.get("about:blank")


@pytest.fixture
def report(page, tmp_path):
    """Run ``fit --report`` with these arguments, and open the result."""

    def make(*arguments):
        path = tmp_path / "report.html"
        assert main(["fit", *map(str, arguments), "--report", str(path)]) == 0
        page.open(path.as_uri())
        wait_until(lambda: page.each(".plot svg, .empty"))
        return page

    return make
