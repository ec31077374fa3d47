/** Strokes on a grid of 16. */
const PATHS = {
  add: "M8 3v10M3 8h10",
  back: "M10 3.5 5.5 8l4.5 4.5",
  backFar: "M7.5 3.5 3 8l4.5 4.5M12.5 3.5 8 8l4.5 4.5",
  camera: "M2 5h2.5l1-2h5l1 2H14v8H2zM8 6.7a2.1 2.1 0 1 0 .01 0",
  close: "m4 4 8 8M12 4l-8 8",
  download: "M8 2v8M4.5 7 8 10.5 11.5 7M3 13.5h10",
  edit: "m10.5 2.5 3 3-8 8h-3v-3z",
  end: "M4 3.5 8.5 8 4 12.5M12 3v10",
  expand: "M9.5 2.5h4v4M6.5 13.5h-4v-4M13.5 2.5l-4 4M2.5 13.5l4-4",
  file: "M3.5 1.5h6l3 3v10h-9zM9 2v3h3",
  fit: "M2 4v8M14 4v8M4.5 8h7M6.5 6l-2 2 2 2M9.5 6l2 2-2 2",
  forward: "m6 3.5 4.5 4.5L6 12.5",
  forwardFar: "M8.5 3.5 13 8l-4.5 4.5M3.5 3.5 8 8l-4.5 4.5",
  keyboard: "M1.5 4h13v8h-13zM4 6.5h.01M6.7 6.5h.01M9.3 6.5h.01M12 6.5h.01M5 9.5h6",
  machine: "M2 2.5h12v8.5H2zM5.5 14h5M8 11v3",
  play: "M4.5 2.8 13 8l-8.5 5.2z",
  record: "M8 2.5a5.5 5.5 0 1 0 .01 0M8 6.8a1.2 1.2 0 1 0 .01 0",
  search: "M7 2.5a4.5 4.5 0 1 0 .01 0M10.5 10.5 14 14",
  shrink: "M13.5 6.5h-4v-4M2.5 9.5h4v4M13.5 2.5l-4 4M2.5 13.5l4-4",
  start: "M12 3.5 7.5 8l4.5 4.5M4 3v10",
  stop: "M3.5 3.5h9v9h-9z",
  subtract: "M3 8h10",
  task: "m2 4 1.5 1.5L6 3M2 11l1.5 1.5L6 10M8.5 4.5H14M8.5 11.5H14",
  terminal: "M1.5 2.5h13v11h-13zM4.5 6l2 2-2 2M8.5 10.5h3",
  timeline: "M2 4h7M5 8h9M3.5 12H11",
  trash: "M2.5 4h11M6 4V2h4v2M4 4l.6 10h6.8L12 4",
  upload: "M8 11V3M4.5 6 8 2.5 11.5 6M3 13.5h10",
  wand: "M9 1.5 3.5 9H8l-1 5.5L12.5 7H8z",
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }) {
  return (
    <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}

export function Logo() {
  return (
    <span class="logo">
      <svg viewBox="0 0 16 16" aria-hidden="true">
        <rect width="16" height="16" rx="4" />
        <path d="M8 4.5v7L3 8zm4.5 0v7l-5-3.5z" />
      </svg>
      retake
    </span>
  );
}
