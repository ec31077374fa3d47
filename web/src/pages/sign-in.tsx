import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { hasStatus, signIn } from "../api/http.ts";
import { Field } from "../ui/dialog.tsx";
import { useTitle } from "../ui/hooks.ts";
import { Logo } from "../ui/icon.tsx";
import { Problem } from "../ui/notices.tsx";

export function SignIn({ onSignedIn }: { onSignedIn: (user: string) => void }) {
  const [error, setError] = useState<unknown>();
  const form = useRef<HTMLFormElement>(null);
  useTitle("Sign in");
  useLayoutEffect(() => form.current?.querySelector("input")?.focus(), []);
  const submit = (event: Event) => {
    event.preventDefault();
    const [user = "", password = ""] = [...(form.current?.querySelectorAll("input") ?? [])].map(({ value }) => value);
    setError(null);
    signIn({ user: user.trim(), password }).then(onSignedIn, (error: unknown) => {
      setError(hasStatus(error, 401) ? "The user or the password is wrong." : error);
    });
  };
  return (
    <main class="sign-in">
      <form ref={form} onSubmit={submit}>
        <h1>
          <Logo />
        </h1>
        <p class="faint">A time machine for whole computers.</p>
        <Field label="User" name="user" autocomplete="username" autocapitalize="off" required />
        <Field label="Password" name="password" type="password" autocomplete="current-password" required />
        <Problem error={error} />
        <button class="primary">Sign in</button>
        <small>
          <code>retake serve</code> prints both at its first start, unless <code>RETAKE_CREDENTIALS</code> sets them.
        </small>
      </form>
      <a class="faint" href="licenses.txt">
        Third-party licences
      </a>
    </main>
  );
}
