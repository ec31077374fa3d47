/** The console and the screen of a running machine. */

import RFB from "@novnc/novnc";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { get, post, socketUrl } from "../api/http.ts";
import { fromHex } from "../format.ts";
import { Button } from "../ui/controls.tsx";
import { useLoad } from "../ui/hooks.ts";
import { Panel } from "../ui/panel.tsx";
import { openTerminal } from "../ui/terminal.ts";

const RETRY_MS = 1500;
/** A long paste goes in pieces, since the server limits the size of a message. */
const MESSAGE_BYTES = 16_384;

/** Connects while the machine runs, and again whenever the connection is lost. `connect` returns how to hang up. */
function useConnection(isRunning: boolean, connect: (opened: () => void, lost: () => void) => () => void) {
  const [attempt, setAttempt] = useState(0);
  const [isOpen, setOpen] = useState(false);
  useLayoutEffect(() => {
    if (!isRunning) return undefined;
    let timer: number | undefined;
    const hangUp = connect(
      () => setOpen(true),
      () => {
        setOpen(false);
        timer = setTimeout(() => setAttempt(attempt + 1), RETRY_MS);
      },
    );
    return () => {
      hangUp();
      clearTimeout(timer);
    };
  }, [isRunning, attempt]);
  return <span class="faint">{isRunning && !isOpen && "Connecting…"}</span>;
}

interface Props {
  session: number;
  isRunning: boolean;
}

export function LiveConsole({ session, isRunning, hasEnded }: Props & { hasEnded: boolean }) {
  const parent = useRef<HTMLDivElement>(null);
  const opened = useRef<ReturnType<typeof openTerminal>>(null);
  useLayoutEffect(() => {
    opened.current = parent.current && openTerminal(parent.current, { fontSize: 13, cursorBlink: true });
    // Every other key belongs to the guest, Tab and Escape too.
    opened.current?.terminal.attachCustomKeyEventHandler(({ key, shiftKey }) => !(shiftKey && key === "Tab"));
    return opened.current?.close;
  }, []);

  const status = useConnection(isRunning, (onOpen, onLost) => {
    const socket = new WebSocket(socketUrl(`/sessions/${session}/console/socket`));
    const terminal = opened.current?.terminal;
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      // The server starts with all that it has kept.
      terminal?.reset();
      if (document.activeElement === document.body) terminal?.focus();
      onOpen();
    };
    socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => terminal?.write(new Uint8Array(data));
    socket.onclose = onLost;
    const typing = terminal?.onData((text) => {
      const bytes = new TextEncoder().encode(text);
      for (let at = 0; at < bytes.length && socket.readyState === WebSocket.OPEN; at += MESSAGE_BYTES) {
        socket.send(bytes.subarray(at, at + MESSAGE_BYTES));
      }
    });
    return () => {
      typing?.dispose();
      socket.onclose = socket.onmessage = null;
      socket.close();
    };
  });

  // The server keeps the last output of a session for a while after its end.
  useLoad(async () => {
    const kept = hasEnded && (await get<{ bytes: string }>(`/sessions/${session}/console`));
    if (!kept) return;
    opened.current?.terminal.reset();
    opened.current?.terminal.write(fromHex(kept.bytes));
  }, [hasEnded]);

  return (
    <Panel title="Console" class="console" tools={status}>
      <div ref={parent} class="terminal-box" />
    </Panel>
  );
}

export function LiveScreen({ session, isRunning }: Props) {
  const parent = useRef<HTMLDivElement>(null);
  const status = useConnection(isRunning, (onOpen, onLost) => {
    const client = new RFB(parent.current ?? document.body, socketUrl(`/sessions/${session}/screen/socket`));
    Object.assign(client, { scaleViewport: true, background: "none" });
    let isConnected = true;
    const disconnected = () => {
      isConnected = false;
      onLost();
    };
    client.addEventListener("connect", onOpen);
    client.addEventListener("disconnect", disconnected);
    parent.current?.querySelector("canvas")?.setAttribute("aria-label", "The guest's screen");
    return () => {
      client.removeEventListener("disconnect", disconnected);
      if (isConnected) client.disconnect();
    };
  });
  const press = () => post(`/sessions/${session}/keys`, { keys: ["ctrl", "alt", "delete"] });
  const tools = (
    <>
      {status}
      <Button kind="quiet" icon="keyboard" disabled={!isRunning} onClick={press}>
        Ctrl-Alt-Del
      </Button>
    </>
  );
  return (
    <Panel title="Screen" class="screen" tools={tools}>
      <div ref={parent} class="vnc" />
    </Panel>
  );
}
