// An axis is {min, max, log, title, ticks(count)}, where ticks gives [value, label] pairs.

function niceStep(range, count) {
  const rough = range / count, power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
}

function multiples(min, max, step) {
  const first = Math.ceil(min / step - 1e-9);
  return Array.from({ length: Math.floor(max / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}

// Ticks are round numbers of `size`.
function linearAxis(min, max, title, size = 1) {
  if (!(max > min)) max = min + 1;
  const ticks = (count) => multiples(min / size, max / size, niceStep((max - min) / size, count));
  return { min, max, title, ticks: (count) => ticks(count).map((value) => [value * size, short(value)]) };
}

function logAxis(min, max, title) {
  const [low, high] = [min, max].map(Math.log10);
  const ticks = (count) => {
    const factors = high - low < Math.min(count / 2.5, 2) ? [1, 2, 5] : [1];
    return multiples(Math.floor(low), high, Math.ceil((high - low) / (count + 1)))
      .flatMap((power) => factors.map((factor) => factor * Number(`1e${power}`)))
      .filter((value) => value >= min && value <= max)
      .map((value) => [value, short(value)]);
  };
  return { min, max, title, ticks, log: true };
}

const ROUND_SPANS = [1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1, 10, MINUTE, 10 * MINUTE, HOUR, 6 * HOUR,
  DAY, 10 * DAY, 100 * DAY, YEAR, 10 * YEAR, 100 * YEAR];

// Lengths of time, in the units that people use for them.
function spanAxis(min, max, title, log, inSeconds) {
  if (!inSeconds) return log ? logAxis(min, max, title) : linearAxis(min, max, title);
  if (!log) {
    const [size, name] = unitFor(max);
    return linearAxis(min, max, `${title} (${name})`, size);
  }
  const ticks = (count) => {
    const gap = Math.log(max / min) / (1.4 * count), kept = [];
    for (const value of ROUND_SPANS.filter((value) => value >= min && value <= max)) {
      if (!kept.length || Math.log(value / kept.at(-1)) >= gap) kept.push(value);
    }
    return kept.map((value) => [value, `${short(value / unitFor(value, 1)[0])} ${unitFor(value, 1)[1]}`]);
  };
  return { min, max, title, ticks, log: true };
}

const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR), ...[1, 2, 4, 7, 14].map((n) => n * DAY)];

// Seconds since 1970 as "2020-03-01 12:00:00", `shift` seconds ahead of UTC.
const stamp = (time, shift = 0) => new Date((time + shift) * 1000).toISOString().slice(0, 19).replace("T", " ");

function dateAxis(min, max, title, shift = 0) {
  const ticks = (count) => {
    const rough = (max - min) / count, step = CLOCK_STEPS.find((step) => step >= rough);
    if (step) {
      return multiples(min + shift, max + shift, step).map((time) => {
        if (time % DAY) return [time - shift, stamp(time).slice(11, step < MINUTE ? 19 : 16)];
        const day = new Date(time * 1000).toLocaleDateString("en", { month: "short", day: "numeric", timeZone: "UTC" });
        return [time - shift, day];
      });
    }
    const months = [1, 2, 3, 6, 12].find((n) => (n * YEAR) / 12 >= rough) ?? 12 * niceStep((max - min) / YEAR, count);
    return multiples(((min / YEAR + 1970) * 12) - 1, ((max / YEAR + 1970) * 12) + 1, months)
      .map((month) => new Date(0).setUTCFullYear(0, month) / 1000)
      .filter((time) => time >= min && time <= max)
      .map((time) => [time, stamp(time).slice(0, months < 12 ? 7 : 4)]);
  };
  return { min, max, title, ticks };
}

// From zero, unless a few peaks would then flatten all the rest. `also` must be in view too.
function rateAxis(values, title, also = []) {
  const positive = values.filter((value) => value > 0).sort((a, b) => a - b);
  const top = most([...positive, ...also]);
  if (top > 30 * positive[positive.length >> 1]) {
    return logAxis(Math.max(least([positive[0], ...also]), top / 1e7) / 1.6, top * 1.6, title);
  }
  return linearAxis(0, top * 1.1, title);
}

// The share of an axis's length at which a value lies.
function place(axis, value) {
  if (!axis.log) return (value - axis.min) / (axis.max - axis.min);
  return value > 0 ? Math.log(value / axis.min) / Math.log(axis.max / axis.min) : -1;
}
