// The parts of the API's JSON that the page reads. /openapi.json has them whole.

interface Session {
  id: number;
  name: string | null;
  state: string;
  reason: string | null;
  owner: string;
  vcluster: string;
  nodes: string[];
  exit_code: number | null;
  sensitive: boolean;
  resources: { nodes: number };
  environment: { uenv: string | null };
  created_at: string;
  deadline: string | null;
  ended_at: string | null;
  queue: { position: number; estimated_start: string | null } | null;
  template?: string | null;
  changing?: boolean;
  error?: string | null;
  ports?: Record<string, number>;
  health?: { healthy: boolean; error: string | null } | null;
  steps?: Step[];
  score?: { points: number; max: number; checks: Check[] } | null;
}

interface Step {
  pipeline: string;
  name: string;
  state: string;
  attempts: number;
  exit_code: number | null;
  error: string | null;
}

interface Check {
  name: string;
  points: number;
  max: number;
  passed: boolean;
}

interface ClusterNode {
  name: string;
  state: string;
  reason: string | null;
  cpus: number;
  cpus_free: number;
  memory_bytes: number;
  memory_free_bytes: number;
  gpus: number;
  gpus_free: number;
  labels: Record<string, string>;
  sessions: number;
}

interface SessionEvent {
  id: string;
  type: string;
  time: string;
  data: { session_id: number; reason: string | null; user: string | null };
}

interface Output {
  path: string;
  size: number;
  sha256: string;
}

type Child = Node | string | false | null | undefined;
