import { FitAddon } from "@xterm/addon-fit";
import { Terminal, type ITerminalOptions } from "@xterm/xterm";
import "@xterm/xterm/css/xterm.css";
import "./adopted-style.ts";

const QUESTIONS = [
  { final: "c" },
  { final: "c", prefix: ">" },
  { final: "n" },
  { final: "n", prefix: "?" },
  { final: "p", intermediates: "$" },
  { final: "p", intermediates: "$", prefix: "?" },
];
const COLOUR_COMMANDS = [4, 10, 11, 12];
const HYPERLINK = 8;

/**
 * A guest's output makes no links and gets no answers: a question in the backlog would be answered again by every
 * page that opens, as if someone had typed.
 */
function mute({ parser }: Terminal) {
  for (const question of QUESTIONS) parser.registerCsiHandler(question, () => true);
  for (const command of [...COLOUR_COMMANDS, HYPERLINK]) parser.registerOscHandler(command, () => true);
  parser.registerDcsHandler({ final: "q", intermediates: "$" }, () => true);
}

/** A terminal that fills `parent` until it is closed. */
export function openTerminal(parent: HTMLElement, options: ITerminalOptions) {
  const { fontFamily, color, backgroundColor } = getComputedStyle(parent);
  const terminal = new Terminal({
    fontFamily,
    scrollback: 10_000,
    theme: { foreground: color, background: backgroundColor },
    ...options,
  });
  const fitter = new FitAddon();
  terminal.loadAddon(fitter);
  mute(terminal);
  terminal.open(parent);
  fitter.fit();
  const observer = new ResizeObserver(() => {
    if (parent.offsetWidth > 0) fitter.fit();
  });
  observer.observe(parent);
  const close = () => {
    observer.disconnect();
    terminal.dispose();
  };
  return { terminal, close };
}
