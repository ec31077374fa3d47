// Times the timeline in Chromium, from a move of the slider until every panel shows that step.
//
//     npm --prefix web run bench -- [RECORDING]
//
// Without a recording it makes one, of a million system calls and some computing. RETAKE names the program.

import { resolve } from "node:path";

process.env.RETAKE ??= resolve(import.meta.dirname, "../../target/release/retake");
const { api, closeAll, folder, importRecording, RETAKE, run, shown, until, visit } =
  await import("../tests/support.js");

const MOVES = 40;
const WORK =
  "for round in 1 2 3 4 5; do dd if=/dev/zero of=/dev/null bs=1 count=100000 status=none; seq 300000 | gzip | md5sum; done";

function recording([named]) {
  if (named) return resolve(process.env.INIT_CWD ?? ".", named);
  run(RETAKE, "record", "-o", "busy.rr", "--", "sh", "-c", WORK);
  return resolve(folder, "busy.rr");
}

/** Runs in the page. With several steps it drags through them, a frame apart, and times only the last. */
async function timeMove(steps) {
  const frame = () => new Promise(requestAnimationFrame);
  const slider = document.querySelector("[type=range]");
  let began;
  for (const step of steps) {
    began = performance.now();
    slider.value = step;
    slider.dispatchEvent(new Event("input"));
    await frame();
  }
  const isShown = () => document.querySelector(`[data-step="${steps.at(-1)}"]:not(:has([aria-busy=true]))`);
  while (!isShown()) await frame();
  return performance.now() - began;
}

function report(name, times) {
  const at = (fraction) => `${times.toSorted((a, b) => a - b)[Math.ceil(fraction * times.length) - 1].toFixed(0)} ms`;
  console.log(
    `${name.padEnd(20)} median ${at(0.5).padStart(7)}   90% ${at(0.9).padStart(7)}   worst ${at(1).padStart(7)}`,
  );
}

try {
  const { id, record } = await importRecording(recording(process.argv.slice(2)));
  const [first, length, began] = [record.first_step, record.last_step - record.first_step, Date.now()];
  await visit(`/scenarios/${id}`, async (page) => {
    await until(
      async () => (await api("GET", `/tasks?scenario_id=${id}`)).items.filter(({ finished }) => finished).length === 2,
      Infinity,
    );
    await page.locator(".panels:not(:has(progress))").waitFor();
    await shown(page);
    const calls = await page.locator(".syscalls .tools .faint:not(:empty)").textContent();
    console.log(
      `${length.toLocaleString("en-US")} steps and ${calls} system calls, prepared in ${(Date.now() - began) / 1000} s`,
    );

    // Multiples of the golden ratio spread evenly, and the same way each time.
    let turn = 0;
    const somewhere = () => first + Math.floor(((++turn * 0.6180339887) % 1) * length);
    const drag = (from, to) => Array.from({ length: 20 }, (_, index) => Math.round(from + ((to - from) * index) / 19));
    let here = first + Math.floor(length / 2) + MOVES;
    const kinds = {
      "A jump": () => [somewhere()],
      "The end of a drag": () => drag(somewhere(), somewhere()),
      "A step back": () => [--here],
    };
    for (const [name, next] of Object.entries(kinds)) {
      const times = [];
      if (name === "A step back") await page.evaluate(timeMove, [here]);
      while (times.length < MOVES) times.push(await page.evaluate(timeMove, next()));
      report(name, times);
    }
  });
} finally {
  await closeAll();
}
