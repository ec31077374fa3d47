import assert from "node:assert/strict";
import { test } from "node:test";
import { atShell, type } from "./linux.js";
import { api, button, field, region, sees, shown, submit, until } from "./support.js";

test("the live console takes keys, shows colours, and answers no question of the guest's", () =>
  atShell(async (page) => {
    const sent = [];
    page.on("websocket", (socket) => socket.on("framesent", ({ payload }) => sent.push(payload)));
    await page.reload();
    const terminal = region(page, "Console");
    await sees(terminal, "/ #");
    const line = String.raw`printf '\033[6n\033[c\033]11;?\a\033[38;2;1;2;3m<b>%s</b>\033[m é\n' $((6 * 7))`;
    await type(page, line);
    const answer = terminal.getByText("<b>42</b>", { exact: true });
    assert.equal(await answer.evaluate((span) => getComputedStyle(span).color), "rgb(1, 2, 3)");
    assert.match(await answer.evaluate((span) => getComputedStyle(span).fontFamily), /monospace/);
    assert.equal(Buffer.concat(sent).toString(), `${line}\r`);
  }));

test("the live screen shows the guest's picture, and takes its keys", () =>
  atShell(async (page) => {
    await button(page, "Both").click();
    await type(
      page,
      String.raw`printf '\033[42m\033[2J' >/dev/tty1; echo ready $((1 + 1)); echo "got $(head -1 /dev/tty1)"`,
    );
    await sees(region(page, "Console"), "ready 2");
    const screen = field(page, "The guest's screen");
    await until(async () => {
      const pixel = await screen.evaluate((canvas) => [...canvas.getContext("2d").getImageData(400, 200, 1, 1).data]);
      return pixel[0] === 0 && pixel[1] > 128;
    });
    await screen.click();
    await page.keyboard.type("keys\n");
    await sees(region(page, "Console"), "got keys");
  }));

test("a record by hand becomes a scenario", () =>
  atShell(async (page) => {
    await button(page, "Record").click();
    await button(page, "End the record").waitFor();
    await type(page, "echo by hand $((2 + 3))");
    await sees(region(page, "Console"), "by hand 5");
    await button(page, "End the record").click();
    await button(page, "Save…").click();
    await submit(page, "Save", { Name: "by hand" });
    await shown(page);
    await page.keyboard.press("End");
    await sees(region(page, "Console"), "by hand 5");
  }));

test("an auto-record can be followed and cancelled, and one that fails says why", () =>
  atShell(async (page, id) => {
    const tasks = region(page, "Auto-records");
    await button(page, "Auto-record…").click();
    await submit(page, "Start", { "Program to record": "never", "Seconds to wait for it": "1" });
    await sees(tasks, "Failed");
    const [failed] = (await api("GET", `/tasks?session_id=${id}&order=desc`)).items;
    assert.equal(failed.recorder_status, "TIMEOUT");
    await sees(tasks, failed.fail_reason);

    await button(page, "Auto-record…").click();
    await page.getByRole("radio", { name: "Assembly stubs" }).check();
    await submit(page, "Start");
    await sees(tasks, "Running");
    await page.getByRole("link", { name: "Tasks" }).click();
    await button(page, "Cancel").click();
    await sees(page.getByRole("row").nth(1), /^Aborted$/);
    assert.equal((await api("GET", `/tasks?session_id=${id}&order=desc`)).items[0].type, "AUTO_RECORD_ASM_STUB");
  }));
