"""The dashboard in Chromium. With SCREENSHOTS set to a directory, it leaves pictures there."""

import json
import os
import shutil
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from harness import PATIENCE, http
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        path = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        page, troubles = browser.new_page(viewport={"width": 1280, "height": 800}), []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda line: "Content Security" in line.text and troubles.append(line))
        page.on(
            "request",
            lambda sent: urlsplit(sent.url).hostname == "127.0.0.1" or troubles.append(sent),
        )
        yield page
        assert not troubles


def shoot(page, name):
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(directory) / f"{name}.png")


def register(control, name, port, metadata=None):
    where = {"hostName": "127.0.0.1", "ipAddr": "127.0.0.1", "port": {"$": port, "@enabled": True}}
    record = {"instanceId": name, "app": name, "vipAddress": name, "status": "UP", **where}
    record |= {"metadata": metadata or {}, "dataCenterInfo": {"name": "MyOwn"}}
    url, body = control.url(f"/eureka/apps/{quote(name)}", "http-listen"), {"instance": record}
    kind = {"Content-Type": "application/json"}
    assert http(url, "POST", kind, json.dumps(body).encode())[0] == 204


def test_the_demo_has_a_map_with_lanes_and_an_ejection_in_light_and_dark(page, demo):
    page.goto(demo)
    expect(page.locator(".edge")).to_have_count(6)
    expect(page.locator(".edge.lane")).to_contain_text("gray")
    expect(page.get_by_role("row").filter(has_text="payments").first).to_contain_text("1 ejected")
    expect(page.get_by_role("row").filter(has_text="inventory").last).to_contain_text("over: lane")
    shoot(page, "light")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 20, 25)")
    page.locator(".node", has_text="payments").click()
    expect(page.get_by_text("ejected by 1")).to_be_visible()
    expect(page.locator(".plot path[d*=L]")).to_have_count(4)
    shoot(page, "service")


def test_it_is_behind_the_login_and_says_when_it_is_empty_or_cut_off(mesh, page):
    control = mesh.control("--http-auth=me:pw")
    for path in ["/", "/dashboard/overview", "/prometheus/targets", "/tap"]:
        assert http(control.url(path, "http-listen"))[0] == 401
    page.goto(f"http://me:pw@{control.address('http-listen')}/")
    expect(page.get_by_text("No service is registered")).to_be_visible()
    control.kill()
    expect(page.get_by_role("status")).to_have_text("Disconnected")
    shoot(page, "disconnected")


def test_names_and_metadata_stay_text_and_a_rejection_has_its_reason(mesh, page):
    markup, name = "<img src=x onerror=alert(1)>", "<b>&'"
    control = mesh.control("--rules", mesh.rules({"defaults": {"tls": {"ca_file": markup}}}))
    mesh.sidecar("--control", control.address())
    register(control, name, 1, {markup: markup, "zone": markup, "password": "hush"})
    page.goto(control.url("/", "http-listen"))
    page.get_by_role("link", name=name).click()
    expect(page.locator("main")).to_contain_text(f"{markup}={markup}, password=***")
    assert page.locator("main img, h1 b").count() == 0
    page.get_by_role("link", name="Sidecars").click()
    expect(page.get_by_role("row").filter(has_text="rejected")).to_contain_text(markup)
    shoot(page, "sidecars")


def test_it_names_the_operation_whose_circuit_is_open_and_why_calls_wait(mesh, page):
    control = mesh.control()
    register(control, "away", 1)
    sidecar, over = mesh.sidecar("--control", control.address()), threading.Event()
    page.goto(control.url("/#/service/away", "http-listen"))
    expect(page.get_by_role("heading", name="Callers", exact=True)).to_be_visible()

    def call():
        while not over.wait(0.02):
            http(sidecar.url("/away/orders/42/a&amp"))

    rules = {"defaults": {"retry": {"wait_for_instance": "1h"}, "timeout": "500ms"}}
    waiter = mesh.sidecar("--control", control.address(), "--rules", mesh.rules(rules))

    def wait():
        while not over.is_set():
            http(waiter.url(f"/away/{uuid.uuid4().hex[:4]}x"))

    with ThreadPoolExecutor() as pool:
        pool.submit(call), pool.submit(wait)
        try:
            expect(
                page.get_by_role("cell", name="GET /orders/{}/a&amp", exact=True)
            ).to_be_visible()
            expect(page.get_by_text("/s wait for instance")).to_be_visible()
            shoot(page, "circuits")
        finally:
            over.set()


def test_of_500_services_the_one_in_trouble_comes_first_and_any_can_be_found(mesh, page):
    control, port = mesh.control(), mesh.app().port
    for number in range(500):
        register(control, f"service-{number}", 1 if number == 444 else port)
    sidecar, over = mesh.sidecar("--control", control.address()), threading.Event()

    def call():
        while not over.wait(0.1):
            for number in range(420, 460):
                http(sidecar.url(f"/service-{number}/"))

    caller = threading.Thread(target=call)
    caller.start()
    try:
        page.goto(control.url("/", "http-listen"))
        expect(page.locator("tbody tr").first).to_contain_text("service-444")
        expect(page.get_by_text("the 6 failing or busiest of 40")).to_be_visible()
        expect(page.locator(".edge.bad")).to_be_in_viewport()
        shoot(page, "many")
        page.get_by_role("searchbox").fill("499")
        expect(page.locator("tbody tr")).to_have_count(1)
    finally:
        over.set()
        caller.join()


def test_a_service_that_only_the_rules_name_gets_a_notice_until_it_registers(mesh, page):
    control = mesh.control("--rules", mesh.rules({"services": {"ordres": {"timeout": "1s"}}}))
    register(control, "orders", 1)
    page.goto(control.url("/", "http-listen"))
    notices = page.locator("#notices")
    expect(notices).to_have_text(
        'The rules name "ordres", which no registry lists. Did you mean "orders"?'
    )
    register(control, "ordres", 2)
    expect(notices).to_be_empty()
