import { render, type ComponentType } from "preact";
import { useLayoutEffect, useState } from "preact/hooks";
import { resume, server, signOut } from "./api/http.ts";
import { Files, UploadTray } from "./pages/files.tsx";
import { Machine } from "./pages/machine.tsx";
import { Machines } from "./pages/machines.tsx";
import { Scenarios } from "./pages/scenarios.tsx";
import { SessionPage } from "./pages/session.tsx";
import { Sessions } from "./pages/sessions.tsx";
import { SignIn } from "./pages/sign-in.tsx";
import { Tasks } from "./pages/tasks.tsx";
import { useRoute } from "./route.ts";
import { ScenarioPage } from "./timeline/page.tsx";
import { Button, Empty, Name } from "./ui/controls.tsx";
import { useEvent } from "./ui/hooks.ts";
import { Icon, Logo, type IconName } from "./ui/icon.tsx";
import { Notices } from "./ui/notices.tsx";
import "./styles/base.css";
import "./styles/controls.css";
import "./styles/pages.css";
import "./styles/timeline.css";

const SECTIONS: { name: string; icon: IconName; All: ComponentType; One?: ComponentType<{ id: number }> }[] = [
  { name: "Machines", icon: "machine", All: Machines, One: Machine },
  { name: "Sessions", icon: "terminal", All: Sessions, One: SessionPage },
  { name: "Scenarios", icon: "timeline", All: Scenarios, One: ScenarioPage },
  { name: "Files", icon: "file", All: Files },
  { name: "Tasks", icon: "task", All: Tasks },
];

function Content({ section, id }: { section?: (typeof SECTIONS)[number]; id?: string }) {
  if (section && id === undefined) return <section.All />;
  if (section?.One && /^\d{1,15}$/.test(id ?? "")) return <section.One id={Number(id)} />;
  return <Empty icon="search" title="There is no such page" />;
}

function Shell({ user }: { user: string }) {
  const [path = "machines", id] = useRoute().path;
  const section = SECTIONS.find(({ name }) => name.toLowerCase() === path);
  return (
    <>
      <header class="bar">
        <Logo />
        <nav aria-label="Sections">
          {SECTIONS.map((other) => (
            <a href={`#/${other.name.toLowerCase()}`} aria-current={other === section && "page"}>
              <Icon name={other.icon} />
              {other.name}
            </a>
          ))}
        </nav>
        <span class="faint">
          <Name text={user} />
        </span>
        <Button kind="quiet" onClick={signOut}>
          Sign out
        </Button>
      </header>
      <main key={`${path}/${id ?? ""}`}>
        <Content section={section} id={id} />
      </main>
      <UploadTray />
    </>
  );
}

function App() {
  const [user, setUser] = useState<string | null>();
  useEvent(server, "signed-out", () => {
    for (const dialog of document.querySelectorAll("dialog")) dialog.close();
    setUser(null);
  });
  useLayoutEffect(() => void resume().then(setUser, () => setUser(null)), []);
  return (
    <>
      {user === null && <SignIn onSignedIn={setUser} />}
      {user && <Shell user={user} />}
      <Notices />
    </>
  );
}

render(<App />, document.body.appendChild(Object.assign(document.createElement("div"), { id: "app" })));
