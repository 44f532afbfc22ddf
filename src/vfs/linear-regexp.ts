/**
 * Tests a regular expression in time that is linear in the text. V8's own engine backtracks, and its linear one has no
 * lookahead, which globs need. This is Thompson's simulation, with one pass over the text for each lookaround.
 */
import { createRequire } from 'node:module';
import type * as Regexpp from '@eslint-community/regexpp';

type Alternative = Regexpp.AST.Alternative;
type Element = Regexpp.AST.Element;

/** For each position of a text, 1 where something holds. */
type Places = (text: string) => Uint8Array;

interface State {
  readonly next: State[];
  /** The state takes one character, which this must allow. */
  readonly takes?: (code: number) => boolean;
  /** The state takes nothing, and is passed only at these places. */
  readonly at?: Places;
  /** The last position at which this pass has been here. */
  seen?: number;
  places?: Uint8Array;
}

const require = createRequire(import.meta.url);

function oneOf(source: string): (code: number) => boolean {
  const pattern = new RegExp(source, 's');
  const ascii: (boolean | undefined)[] = new Array<undefined>(128);
  const test = (code: number) => pattern.test(String.fromCharCode(code));
  return (code) => (code < 128 ? (ascii[code] ??= test(code)) : test(code));
}

function placesOf(assertion: Regexpp.AST.Assertion): Places {
  if (assertion.kind === 'lookahead' || assertion.kind === 'lookbehind') {
    const automaton = new Automaton(assertion.alternatives, assertion.kind === 'lookahead');
    return (text) => (assertion.negate ? automaton.run(text).map((holds) => 1 - holds) : automaton.run(text));
  }
  const pattern = new RegExp(assertion.raw, 'g');
  return (text) => {
    const places = new Uint8Array(text.length + 1);
    for (const { index } of text.matchAll(pattern)) places[index] = 1;
    return places;
  };
}

/** Run backwards, it finds every place where a match starts. Run forwards, every place where one ends. */
class Automaton {
  private readonly states: State[] = [];
  private readonly last = this.add({ next: [] });
  private readonly first: State;

  constructor(
    alternatives: Alternative[],
    private readonly backwards: boolean,
  ) {
    this.first = this.either(alternatives, this.last);
  }

  run(text: string): Uint8Array {
    const found = new Uint8Array(text.length + 1);
    for (const state of this.states) state.seen = state.places = undefined;
    let live: State[] = [];
    for (let step = 0; step <= text.length; step++) {
      const place = this.backwards ? text.length - step : step;
      const code = text.charCodeAt(this.backwards ? place - 1 : place);
      const onward: State[] = [];
      for (let state: State | undefined = this.first; state; state = live.pop()) {
        if (state.seen === place) continue;
        state.seen = place;
        if (state.at && !(state.places ??= state.at(text))[place]) continue;
        if (!state.takes || state.takes(code)) for (const next of state.next) (state.takes ? onward : live).push(next);
      }
      if (this.last.seen === place) found[place] = 1;
      live = onward;
    }
    return found;
  }

  private add(state: State): State {
    this.states.push(state);
    return state;
  }

  private either(alternatives: Alternative[], then: State): State {
    const chain = (elements: Element[]) => elements.reduce((next, element) => this.before(next, element), then);
    return this.add({
      next: alternatives.map(({ elements }) => chain(this.backwards ? elements : elements.toReversed())),
    });
  }

  private before(then: State, element: Element): State {
    if (element.type === 'Backreference') throw new SyntaxError(`${element.raw} refers back to a group`);
    if (element.type === 'Group' || element.type === 'CapturingGroup') return this.either(element.alternatives, then);
    if (element.type === 'Assertion') return this.add({ next: [then], at: placesOf(element) });
    if (element.type === 'Quantifier') return this.repeated(then, element);
    const { raw } = element;
    return this.add({
      next: [then],
      takes: element.type === 'Character' ? (code) => code === element.value : oneOf(raw),
    });
  }

  private repeated(then: State, { min, max, element, raw }: Regexpp.AST.Quantifier): State {
    if (max === Infinity && min <= 1) {
      const loop = this.add({ next: [then] });
      const body = this.before(loop, element);
      loop.next.push(body);
      return min === 0 ? loop : body;
    }
    // Each round is a copy, so counts within counts would multiply.
    if (max > (element.type === 'Character' ? 2 : 1)) throw new SyntaxError(`${raw} counts repeats`);
    let state = then;
    for (let round = max; round > 0; round--)
      state = this.add({ next: [this.before(state, element), ...(round > min ? [then] : [])] });
    return state;
  }
}

/** `source` is read as with the flag `s`. Throws a SyntaxError for what cannot be done in linear time. */
export function linearTest(source: string): (text: string) => boolean {
  const { RegExpParser } = require('@eslint-community/regexpp') as typeof Regexpp;
  const automaton = new Automaton(new RegExpParser().parsePattern(source).alternatives, false);
  return (text) => automaton.run(text).includes(1);
}
