// The alarm's sound. A browser stays silent until someone has touched the page, and the button says so.

const KEY = "peroxd-sound";
const EVERY_MS = 2000;

/** @type {AudioContext | undefined} */
let audio;
let soundedAt = -Infinity;

const isOn = () => localStorage.getItem(KEY) === "on";
export const isMuffled = () => isOn() && audio?.state !== "running";
export const soundLabel = () => (isMuffled() ? "Tap for sound" : `Sound ${isOn() ? "on" : "off"}`);

export function wakeSound() {
  if (isOn()) (audio ??= new AudioContext()).resume();
}

export function toggleSound() {
  if (!isMuffled()) localStorage.setItem(KEY, isOn() ? "off" : "on");
  wakeSound();
  beep(1);
}

/** @param {number} count */
function beep(count) {
  if (!audio || !isOn()) return;
  for (let index = 0; index < count; index++) {
    const [tone, start] = [new OscillatorNode(audio, { frequency: 880, type: "triangle" }), audio.currentTime + 0.25 * index];
    tone.connect(new GainNode(audio, { gain: 0.4 })).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.15);
  }
}

/** @param {number} beeps How many to repeat, for as long as this is called. */
export function sound(beeps) {
  if (!beeps || isMuffled() || performance.now() - soundedAt < EVERY_MS) return;
  soundedAt = performance.now();
  beep(beeps);
}
