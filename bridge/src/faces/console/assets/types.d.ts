// The API's JSON, as far as the console reads it. For the type checker only.

/** A bigint is a 64-bit integer that a number would round. */
type Value = boolean | number | bigint | string | null;

interface Field {
  name: string;
  type: string;
  value: Value;
  unit?: string | null;
  time: string;
  categories: string[];
  quality: string[];
}

interface Parameter {
  name: string;
  type: string;
  label?: string;
  unit?: string;
  min?: number;
  max?: number;
  options?: string[];
  group?: string;
}

interface Device {
  id: string;
  online: boolean;
  last_seen: string | null;
  parent: string | null;
  interfaces: string[];
  fields: Field[];
  parameters: Parameter[];
  commands: { name: string; parameters: Parameter[] }[];
}

interface Link {
  name: string;
  up: boolean;
  required: boolean;
  since: string;
  reason: string | null;
}

interface Status {
  version: string;
  rights: string[];
  links: Link[];
}

interface MonitorEvent {
  id: string;
  time: string;
  monitor: string;
  state: "raised" | "cleared" | null;
  level: string;
  message: string;
  device?: string;
}

interface Sample {
  channel: string;
  topic: string;
  path?: string;
  payload: string;
  payload_hex?: string;
  truncated?: boolean;
}

interface Failure extends Sample {
  kind: "rejected" | "unmatched";
  time: string;
  reason: string;
}

interface Trial {
  diagnostics: { line: number; column: number; message: string; hint?: string }[];
  devices: {
    id: string;
    online?: boolean;
    interfaces: string[];
    fields: Field[];
    parameters: string[];
  }[];
  rejected: string[];
  notes: string[];
}

/** One point of a chart. `low` and `high` span the samples that `value` stands for. */
interface Point {
  time: number;
  value: number;
  low: number;
  high: number;
}

/** A page's content. `update` runs when the live state has changed, and once a second. */
interface Page {
  title: string;
  element: HTMLElement;
  update?: () => void;
  leave?: () => void;
}

type Content = Node | string | false | null | undefined | Content[];
