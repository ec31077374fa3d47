declare module "*.css";

/** The part of noVNC's docs/API.md that is used here. */
declare module "@novnc/novnc" {
  export default class RFB extends EventTarget {
    constructor(target: HTMLElement, url: string);
    background: string;
    scaleViewport: boolean;
    showDotCursor: boolean;
    disconnect(): void;
    sendCtrlAltDel(): void;
  }
}
