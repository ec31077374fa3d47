// The pages that need no guest.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { api, button, field, PASSWORD, sees, submit, until, upload, USER, visit } from "./support.js";

const file = (name, buffer) => ({ name, buffer, mimeType: "application/octet-stream" });

test("signing in takes the right password, keeps the page that was asked for, and ends with signing out", () =>
  visit(
    "/tasks",
    async (page) => {
      await field(page, "User").waitFor();
      await page.keyboard.type(USER);
      await page.keyboard.press("Tab");
      await page.keyboard.type("wrong\n");
      await sees(page.getByRole("alert"), "password is wrong");
      await field(page, "Password").fill(PASSWORD);
      await page.keyboard.press("Enter");
      await page.getByRole("heading", { name: "Tasks", exact: true }).waitFor();
      await page.reload();
      await button(page, "Sign out").click();
      await field(page, "Password").waitFor();
      assert.equal(await page.evaluate(async () => (await fetch("/api/files")).status), 401);
    },
    { isSignedIn: false },
  ));

test("an address with the credential signs in, and does not keep it", () =>
  visit(
    "/files",
    async (page) => {
      const url = Object.assign(new URL(page.url()), { username: USER, password: PASSWORD });
      await page.goto("about:blank");
      await Promise.all([
        page.waitForEvent(
          "response",
          (answer) => answer.url().endsWith("/login") && answer.request().method() === "GET" && answer.ok(),
        ),
        page.goto(url.href),
      ]);
      await button(page, "Sign out").waitFor();
      assert.equal(await page.evaluate(() => new URL(document.URL).password), "");
    },
    { isSignedIn: false },
  ));

test("an upload shows its progress, arrives whole, and can be cancelled", () =>
  visit("/files", async (page) => {
    const network = await page.context().newCDPSession(page);
    const limit = (uploadThroughput) =>
      network.send("Network.emulateNetworkConditions", {
        offline: false,
        latency: 0,
        downloadThroughput: -1,
        uploadThroughput,
      });
    await network.send("Network.enable");
    await limit(50_000);
    const bytes = randomBytes(4 << 20);
    await field(page, "Upload files").setInputFiles(file("cancelled.bin", bytes));
    await until(() => page.getByRole("progressbar").evaluate(({ position }) => position > 0 && position < 1));
    await button(page, "Cancel upload").click();
    await page.getByRole("progressbar").waitFor({ state: "detached" });

    await limit(-1);
    await field(page, "Upload files").setInputFiles(file("whole.bin", bytes));
    const row = page.getByRole("row", { name: "whole.bin" });
    await sees(row, "4.0 MiB");
    const [download] = await Promise.all([page.waitForEvent("download"), field(row, "Download file").click()]);
    assert(readFileSync(await download.path()).equals(bytes));
    assert.equal((await api("GET", "/files?name=cancelled.bin")).total, 0);
  }));

test("lists come in pages, can be searched, and follow a deletion", async () => {
  for (let index = 0; index < 26; index++) await upload(`page-${index}`, `${index}`);
  await visit("/files", async (page) => {
    await field(page, "Search files").fill(" page- ");
    await sees(page, "1–25 of 26");
    await button(page, "Next page").click();
    await button(page.getByRole("row", { name: "page-0" }), "Delete file").click();
    await submit(page, "Delete");
    await sees(page.getByRole("table"), "page-25");
    assert.equal(await page.getByRole("row").count(), 26);
    await field(page, "Search files").fill("100%");
    await sees(page, "Nothing has that in its name");
  });
});

test("hostile names stay text", () =>
  visit("/files", async (page) => {
    const name = `<img src=x onerror=alert(1)> '"&amp; ..%2f#? שלום 名`;
    await field(page, "Upload files").setInputFiles([
      file(name, Buffer.from("x")),
      file("a\u202etxt.exe", Buffer.from("y")),
    ]);
    await page.getByRole("cell", { name, exact: true }).waitFor();
    await page.getByRole("cell", { name: "a\\u{202e}txt.exe" }).waitFor();

    await page.getByRole("link", { name: "Machines" }).click();
    await button(page, "Add a machine").click();
    await button(page.getByRole("group", { name: "CD" }), "Choose…").click();
    await button(page, name).click();
    await submit(page, "Add", { Name: name });
    await page.getByRole("heading", { name, exact: true }).waitFor();
    assert.equal(await page.title(), `${name} · retake`);
    await button(page, "Delete machine").click();
    await sees(page.getByRole("dialog"), name);
    assert.equal(await page.locator("img").count(), 0);
  }));

test("a refusal is shown at its field, and nothing that was typed is lost", async () => {
  await api("POST", "/vms", { name: "taken", cdrom: (await upload("taken.iso", "x")).id });
  await visit("/machines", async (page) => {
    await button(page, "Add a machine").click();
    await submit(page, "Add", { Name: "taken", CD: [file("other.iso", Buffer.from("z"))], "Memory (MiB)": "768" });
    await page.locator("[name=name][aria-invalid=true]:focus").waitFor();
    await page.keyboard.type(" again");
    await page.keyboard.press("Enter");
    await sees(page.locator(".facts"), "768 MiB");
    await sees(page.locator(".facts"), "other.iso");
  });
});

test("a file that is no recording is refused, and leaves no scenario", () =>
  visit("/scenarios", async (page) => {
    await button(page, "Import a recording").click();
    await submit(page, "Import", { Recording: [file("notes.rr", Buffer.from("These are only some notes."))] });
    await sees(page.getByRole("dialog").getByRole("alert"), /recording/);
    assert.equal((await api("GET", "/scenarios?name=notes")).total, 0);
  }));

test("a wrong address and a lost server are told", () =>
  visit("/scenarios/999999", async (page) => {
    await sees(page.getByRole("alert"), "999999");
    await page.evaluate(() => (location.hash = "/sessions/..%2f"));
    await sees(page, "There is no such page");
    await page.context().setOffline(true);
    await page.getByRole("link", { name: "Files" }).click();
    await sees(page.getByRole("alert"), "The server does not answer");
  }));
