import { audit } from "./pages/audit.js";
import { buckets } from "./pages/buckets.js";
import { cartridge } from "./pages/cartridge.js";
import { keys } from "./pages/keys.js";
import { library } from "./pages/library.js";
import { object } from "./pages/object.js";
import { overview } from "./pages/overview.js";
import { policies } from "./pages/policies.js";
import { queues } from "./pages/queues.js";

// Each with the outline of its icon.
export const SECTIONS = [
  ["overview", "M3 12h4l3-8 4 16 3-8h4"],
  ["library", "M4 4h16v16H4zM4 12h16M9.3 4v16M14.7 4v16"],
  ["queues", "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7v5l3 2"],
  ["buckets", "M3 6a1 1 0 0 1 1-1h5l2 3h9a1 1 0 0 1 1 1v9a1 1 0 0 1-1 1H4a1 1 0 0 1-1-1z"],
  ["policies", "M12 3 4.5 6v6c0 4.4 3.2 7.7 7.5 9 4.3-1.3 7.5-4.6 7.5-9V6zM9 12l2 2 4-4"],
  ["keys", "M8 11a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9zM11.3 12.3 20 3.6M16.5 7l3 3"],
  ["audit", "M6 3h9l4 4v14H6zM9.5 12h6M9.5 16h6"],
];

// Each with the section that it belongs to.
export const PAGES = new Map([
  ["overview", ["overview", overview]],
  ["library", ["library", library]],
  ["cartridge", ["library", cartridge]],
  ["queues", ["queues", queues]],
  ["buckets", ["buckets", buckets]],
  ["object", ["buckets", object]],
  ["policies", ["policies", policies]],
  ["keys", ["keys", keys]],
  ["audit", ["audit", audit]],
]);
