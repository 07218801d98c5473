// Calling the REST API with the session.

import { isVoltage, physical } from "./units.js";

const PAGES_KEPT = 6;

export const get = (id, route, query = {}) => call(`${id}/${route}/?${new URLSearchParams(query)}`);

// Makes a change, and gives the answer's JSON if it has any.
export async function send(id, method, route, body) {
  // The cookie is read each time, because logging in again in another tab changes it.
  const headers = { "Content-Type": "application/json", "X-CSRFToken": /(?:^|; )csrftoken=([^;]+)/.exec(document.cookie)?.[1] ?? "" };
  const response = await call(`${id}/${route}/`, { method, headers, body: JSON.stringify(body) });
  return response.status === 204 ? null : response.json();
}

// Rejects with the archive's own words for what went wrong, and the answer's `status`.
async function call(address, request) {
  const response = await fetch(`/api/v1/recordings/${address}`, request).catch(() => {
    throw new Error("The archive does not answer. Check the network and try again.");
  });
  if (response.ok) return response;
  const { status } = response, { detail } = await response.json().catch(() => ({}));
  const words = status === 401 ? "Your session has ended. Reload the page to log in again." : detail;
  throw Object.assign(new Error(words ?? `The archive answered with error ${status}.`), { status });
}

// The last few stretches of a recording, so that a prefetched page is there at once.
export class Segments {
  #kept = new Map();

  constructor({ id, channels, hasNumberLabels }) {
    Object.assign(this, { id, channels, hasNumberLabels });
  }

  // The route takes "1" for a label before an index, so with such labels all are asked for.
  selection(channels) {
    return this.hasNumberLabels ? { derived: true } : { leads: channels.map(({ index }) => index).join() };
  }

  // Each channel gains `values`, NaN where missing: in mV if it is `calibrated`, else in its unit.
  fetch(startS, lengthS, channels) {
    const query = { start: startS, duration: lengthS, ...this.selection(channels) };
    const key = JSON.stringify([query, channels]);
    const segment = this.#kept.get(key) ?? this.#load(query, channels);
    segment.catch(() => this.#kept.delete(key));
    this.#kept.delete(key);
    this.#kept.set(key, segment);
    if (this.#kept.size > PAGES_KEPT) this.#kept.delete(this.#kept.keys().next().value);
    return segment;
  }

  async #load(query, channels) {
    const segment = await (await get(this.id, "segment", query)).json();
    if (!query.leads) segment.channels = channels.map((each) => segment.channels[this.channels.indexOf(each)]);
    segment.channels = segment.channels.map(({ samples, ...channel }, n) => {
      const calibrated = channels[n].isEcg && isVoltage(channel);
      const values = physical(samples, channel, calibrated);
      // A slower channel's first sample may come later than the stretch's start.
      const firstS = Math.ceil(query.start * channel.sampling_rate - 1e-6) / channel.sampling_rate;
      return { ...channel, isEcg: channels[n].isEcg, calibrated, values, firstS };
    });
    return segment;
  }
}
