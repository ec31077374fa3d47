/** A refusal by the server. Status 0 means that it did not answer. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly field: string | null = null,
  ) {
    super(message);
  }
}

export const hasStatus = (error: unknown, status: number) => error instanceof ApiError && error.status === status;

/** Has the events `change`, when this page has changed what the server keeps, and `signed-out`. */
export const server = new EventTarget();

const API = new URL("api", location.href).pathname;
let csrfToken = "";

export const apiUrl = (path: string) => API + path;

export const unreachable = () => new ApiError(0, "The server does not answer. Is `retake serve` still running?");

export const csrfHeader = () => ["X-CSRF-Token", csrfToken] as const;

export function socketUrl(path: string): string {
  return `${location.origin.replace(/^http/, "ws")}${apiUrl(path)}?csrf_token=${encodeURIComponent(csrfToken)}`;
}

export function refusal(status: number, body: string): ApiError {
  if (status === 401) server.dispatchEvent(new Event("signed-out"));
  try {
    const { error } = JSON.parse(body) as { error: { message: string; field: string | null } };
    return new ApiError(status, error.message, error.field);
  } catch {
    return new ApiError(status, `The server answered with status ${status}.`);
  }
}

export async function send(method: string, path: string, body?: object, keepalive = false): Promise<Response> {
  const headers = new Headers([[...csrfHeader()], ["X-Requested-With", "fetch"]]);
  if (body) headers.set("Content-Type", "application/json");
  // Relative addresses inherit the credential of the URL that `retake serve` prints, and fetch refuses those.
  const url = location.origin + apiUrl(path);
  const response = await fetch(url, { method, headers, keepalive, body: body && JSON.stringify(body) }).catch(() => {
    throw unreachable();
  });
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

export async function ask<T>(method: string, path: string, body?: object): Promise<T> {
  return (await (await send(method, path, body)).json()) as T;
}

export const get = <T>(path: string) => ask<T>("GET", path);

/** Whatever is on show is loaded again afterwards. */
export async function change<T = unknown>(method: string, path: string, body?: object): Promise<T> {
  try {
    return await ask<T>(method, path, body);
  } finally {
    server.dispatchEvent(new Event("change"));
  }
}

export const post = <T = unknown>(path: string, body?: object) => change<T>("POST", path, body);

/** Answers with the user's name. Without a credential, it goes on with the browser's cookie. */
export async function signIn(credential?: { user: string; password: string }): Promise<string> {
  const answer = await ask<{ user: string; csrf_token: string }>(credential ? "POST" : "GET", "/login", credential);
  csrfToken = answer.csrf_token;
  return answer.user;
}

/** Signs in with the cookie, or with the credential in the address that `retake serve` prints at its first start. */
export async function resume(): Promise<string> {
  const { username, password } = new URL(document.URL);
  if (!password) return signIn();
  const user = await signIn({ user: decodeURIComponent(username), password: decodeURIComponent(password) });
  // Otherwise the password would be in every link that is copied from here.
  location.replace(location.origin + location.pathname + location.hash);
  return user;
}

export async function signOut() {
  await send("DELETE", "/login");
  server.dispatchEvent(new Event("signed-out"));
}
