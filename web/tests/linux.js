// A Linux machine that is added, started and auto-recorded through the pages.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  api,
  button,
  field,
  folder,
  once,
  region,
  request,
  RETAKE,
  ROOT,
  run,
  sees,
  submit,
  visit,
} from "./support.js";

export const MACHINE = `<i>debian</i> & "co"`;
const COMMAND_LINE = "console=tty0 console=ttyS0 quiet mitigations=off drivers=ata_piix,sr_mod,isofs shell=1";
const WAIT_FOR_CD = "mkdir /mnt; until mount -r /dev/sr0 /mnt 2>/dev/null; do sleep 0.1; done; sh /mnt/autorun.sh";

const idOf = (page) => Number(/\/(\d+)(\?|$)/.exec(new URL(page.url()).hash)[1]);

export async function type(page, line) {
  await region(page, "Console").getByRole("textbox").focus();
  await page.keyboard.insertText(line);
  await page.keyboard.press("Enter");
}

/** Its id. It has a shell, which the live snapshot `shell` has too. */
export const session = once(() =>
  visit("/machines", async (page) => {
    const options = run("python3", join(ROOT, "bench/guest.py")).split("\n");
    const [kernel, initrd] = ["-kernel", "-initrd"].map((name) => options[options.indexOf(name) + 1]);
    await button(page, "Add a machine").click();
    await submit(page, "Add", {
      Name: MACHINE,
      Kernel: [kernel],
      Initrd: [initrd],
      "Kernel command line": COMMAND_LINE,
    });
    await page.getByRole("heading", { name: MACHINE }).waitFor();
    await button(page, "Start").click();
    await sees(region(page, "Console"), "/ #");
    await button(page, "Take…").click();
    await submit(page, "Save", { Name: "shell" });
    await sees(region(page, "Live snapshots"), /^shell$/);
    return idOf(page);
  }),
);

/** Runs `use` on the session's page, with the guest at its shell. */
export async function atShell(use, options) {
  const id = await session();
  await api("POST", `/sessions/${id}/load`, { live_snapshot_name: "shell" });
  const begin = async (page) => {
    await sees(region(page, "Console"), "/ #");
    return use(page, id);
  };
  return visit(`/sessions/${id}`, begin, options);
}

/** The scenario of sample.c, with the rows of the command line's questions to compare the pages with. */
export const sample = once(() =>
  atShell(async (page) => {
    run("gcc", "-O1", "-static", "-w", "-o", "sample", join(import.meta.dirname, "sample.c"));
    await type(page, WAIT_FOR_CD);
    await button(page, "Auto-record…").click();
    await submit(page, "Start", { Files: [join(folder, "sample")], Arguments: "'two words'" });
    await button(region(page, "Records"), "Save…").first().click();
    await submit(page, "Save", { Name: "sample", Description: "A program that decodes a secret" });
    await field(page, "Position").waitFor();

    const scenario = await api("GET", `/scenarios/${idOf(page)}`);
    const recording = await request("GET", `/scenarios/${scenario.id}/record`);
    writeFileSync(join(folder, "sample.rr"), Buffer.from(await recording.arrayBuffer()));
    const ask = (question, ...words) =>
      run(RETAKE, question, "sample.rr", "--json", ...words.map(String))
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
    const secret = BigInt(`0x${/^(\w+) . secret$/m.exec(run("nm", "sample"))[1]}`);
    return { ...scenario.record, route: `/scenarios/${scenario.id}`, ask, secret, calls: ask("syscalls") };
  }),
);
