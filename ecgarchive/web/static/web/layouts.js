// Where each channel goes on a page. A row is a list of cells; lengths are in mm.

export const LEFT_MM = 15, LINE_MM = 250, WIDTH_MM = 265;
const TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"];
const COLUMNS = { "3x4": 4, "6x2": 2, "12x1": 1 };
const MAX_STRIPS = 6;
const ROW_MM = { 5: 15, 10: 25, 20: 45 }, TALLER_MM = 10; // by gain; the few rows of 3×4 are taller

export const hasTwelveLeads = (channels) => TWELVE.every((label) => channels.some((each) => each.label === label));

// Gives the page's length, and its rows. A cell's `channel` indexes `channels`, and its times
// count from the page's start. The row that `opens` a strip has its time and annotations above it.
export function arrange(layout, channels, { speed, gain }, roomMm, durationS) {
  const lineS = LINE_MM / speed, heightMm = ROW_MM[gain] + (layout === "3x4" ? TALLER_MM : 0);
  const whole = (channel, fromS = 0) => [{ channel, fromS, toS: fromS + lineS, x: LEFT_MM }];
  if (layout === "strips") {
    const fit = Math.floor(roomMm / (channels.length * heightMm + 5));
    const nStrips = Math.max(1, Math.min(fit, MAX_STRIPS, Math.ceil(durationS / lineS)));
    const strip = (_, n) => channels.map((_, channel) => ({ cells: whole(channel, n * lineS), heightMm, opens: !channel }));
    return { lengthS: nStrips * lineS, rows: Array.from({ length: nStrips }, strip).flat() };
  }
  const standard = TWELVE.map((label) => channels.findIndex((each) => each.label === label));
  const nColumns = COLUMNS[layout], nRows = 12 / nColumns, cellS = lineS / nColumns;
  const lines = Array.from({ length: nRows }, (_, row) =>
    Array.from({ length: nColumns }, (_, column) => ({
      channel: standard[column * nRows + row],
      fromS: column * cellS,
      toS: (column + 1) * cellS,
      x: LEFT_MM + column * cellS * speed,
    })),
  );
  if (layout === "3x4") lines.push(whole(standard[1]));
  lines.push(...[...channels.keys()].filter((n) => !standard.includes(n)).map((n) => whole(n)));
  return { lengthS: lineS, rows: lines.map((cells, n) => ({ cells, heightMm, opens: !n })) };
}
