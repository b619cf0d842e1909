"""Debian's chromium, headless. It reaches loopback alone."""

import os
import shutil
from unittest import mock

from selenium import webdriver
from selenium.webdriver.common.by import By

from support.cluster import eventually
from support.ports import held_address, port_of

# As another site would have it, this name leads to loopback.
OTHER_NAME = "other.test"


class Browser:
    def __init__(self):
        chromium, chromedriver = shutil.which("chromium"), shutil.which("chromedriver")
        # Without them, selenium would try to download both.
        assert chromium and chromedriver, "install chromium and chromium-driver"
        options = webdriver.ChromeOptions()
        options.binary_location = chromium
        # test_server.py checks the certificate.
        options.accept_insecure_certs = True
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        for flag in (
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            f"--host-resolver-rules=MAP {OTHER_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1200,900",
        ):
            options.add_argument(flag)
        with mock.patch.dict(os.environ, no_proxy="*"), held_address() as address:
            self.driver = webdriver.Chrome(options, webdriver.ChromeService(chromedriver, port_of(address)))
        self.run = self.driver.execute_script

    def open(self, url):
        self.driver.get(url)

    def text(self, selector="body"):
        """What is in view of the first such element, or nothing."""
        return self.run(
            "const one = document.querySelector(arguments[0]); return one?.checkVisibility() ? one.innerText : ''",
            selector,
        )

    def await_text(self, text, selector="body"):
        try:
            eventually(lambda: text in self.text(selector), pause=0.2)
        except AssertionError:
            raise AssertionError(f"{selector} lacks {text!r}:\n{self.text()}\n{self.errors()}") from None

    def find(self, selector):
        return eventually(lambda: self.driver.find_elements(By.CSS_SELECTOR, selector), pause=0.2)[0]

    def controls(self, label):
        """The buttons and links in view that say this."""
        found = self.driver.find_elements(By.XPATH, f"//*[self::button or self::a][. = '{label}']")
        return [control for control in found if control.is_displayed()]

    def click(self, label):
        eventually(lambda: self.controls(label), pause=0.2)[0].click()

    def type(self, *keys):
        """Into whatever has the focus."""
        webdriver.ActionChains(self.driver).send_keys(*keys).perform()

    def errors(self):
        """Since the last call: those of scripts, and all that the page's policy has blocked. Not refused requests."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["source"] != "network"]
