const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

export const count = (value = 0) => Number(value).toLocaleString('en-US');

export const decimal = (value) => count(value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));

export function bytes(value) {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${decimal(value / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

export function duration(seconds) {
  if (seconds < 1) return `${decimal(seconds * 1000)} ms`;
  if (seconds < 120) return `${decimal(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${decimal(seconds / 3600)} h` : `${decimal(seconds / 86_400)} d`;
}

export const lag = (seconds) => (seconds < 120 ? `${seconds.toFixed(1)} s` : duration(seconds));

/** In the reader's time zone, with the date unless it is today's. */
export function clock(ms, withSeconds = true) {
  const date = new Date(ms);
  const time = date.toLocaleTimeString('en-GB', { timeStyle: withSeconds ? 'medium' : 'short' });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString('en-GB', { day: 'numeric', month: 'short' })} ${time}`;
}
