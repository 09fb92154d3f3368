// The parts that several views share.

import { copyOf, find, make, mirror, repeat, write } from "./dom.js";

const TOAST_MS = 6000;
let toastTimer;

export function toast(text, tone) {
  write(find("#toast"), text, tone);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => write(find("#toast"), ""), TOAST_MS);
}

/** Draw the first of `items`, and keep a button after `box` that draws them all. */
export function showFirst(box, items, first, draw) {
  const more = (box.more ??= Object.assign(make("button", "more")(), { type: "button" }));
  if (!more.isConnected) box.after(more);
  box.hidden = !items.length;
  more.hidden = items.length <= first;
  more.onclick = () => {
    box.showsAll = !box.showsAll;
    showFirst(box, items, first, draw);
  };
  write(more, box.showsAll ? "Show fewer" : `Show all ${items.length}`);
  draw(box.showsAll ? items : items.slice(0, first));
}

/** `cellsOf` gives an item's cells, each a text or `{ text, note, tone }`. */
export function showTable(table, items, first, cellsOf) {
  const newCell = () => {
    const cell = make("td")();
    cell.append(make("div")(), make("div", "note")());
    return cell;
  };
  const showCell = ({ children: [main, below] }, cell) => {
    write(main, cell.text ?? cell, cell.tone);
    write(below, cell.note ?? "");
  };
  showFirst(table, items, first, (shown) =>
    repeat(table.tBodies[0], shown, make("tr"), (row, item) =>
      repeat(row, cellsOf(item), newCell, showCell),
    ),
  );
}

export function showTiles(box, tiles) {
  repeat(box, tiles, copyOf("#tile"), ({ children }, { title, figure, note, tone }) => {
    write(children[0], title);
    write(children[1], figure, tone);
    write(children[2], note);
  });
}

/** A button in `box` for each action, `{ text, label, run, isOn, isReading }`, that is given. */
export function showActions(box, actions) {
  mirror(
    find(".offers", box),
    actions.filter(Boolean),
    (action) => action.text,
    make("button"),
    (button, { text, label, run, isOn, isReading }) => {
      write(button, text);
      button.classList.toggle("change", !isReading);
      Object.assign(button, { ariaLabel: label ?? null, ariaPressed: isOn ?? null, onclick: run });
    },
  );
}

export function showNotices(box, notices) {
  box.hidden = !notices.length;
  repeat(box, notices, copyOf("#notice"), (line, { text, tone = "", action }) => {
    line.dataset.tone = tone;
    write(find("span", line), text);
    showActions(line, [action]);
  });
}

/** A row of buttons and a search field that narrow a list. */
export class Sieve {
  constructor(group, search, tests, namesOf, onChange) {
    Object.assign(this, { buttons: [...group.children], search, tests, namesOf, chosen: "all" });
    search.oninput = onChange;
    for (const button of this.buttons) {
      button.onclick = () => {
        this.chosen = button.value;
        onChange();
      };
    }
  }

  /** The items that pass. Each button shows how many would pass it. */
  sift(items) {
    const wanted = this.search.value.trim().toLowerCase();
    const found = items.filter((item) =>
      this.namesOf(item).some((name) => name?.toLowerCase().includes(wanted)),
    );
    for (const button of this.buttons) {
      button.ariaPressed = button.value === this.chosen;
      write(find("span", button), String(found.filter(this.tests[button.value]).length));
    }
    return found.filter(this.tests[this.chosen]);
  }
}

/**
 * Open a dialog, which runs `submit` and closes. If that throws, it stays open and says why.
 * Resolves when it closes, to whether `submit` succeeded.
 */
export function ask(dialog, submit, complaint = "") {
  const [error, button] = [find(".error", dialog), find(".primary", dialog)];
  let [isDone, isClosed] = [false, false];
  write(error, complaint);
  find(".cancel", dialog).onclick = () => dialog.close();
  find("form", dialog).onsubmit = async (event) => {
    event.preventDefault();
    if (button.ariaDisabled) return;
    button.ariaDisabled = true;
    write(error, "");
    try {
      await submit(event.target);
      isDone = true;
      // If it was cancelled meanwhile, the dialog may be asking something else.
      if (!isClosed) dialog.close();
    } catch ({ message }) {
      const text = `Failed: ${message.replace(/\.$/, "")}.`;
      if (isClosed) toast(text, "bad");
      else write(error, text);
    }
    button.ariaDisabled = null;
  };
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      // The event of an earlier closing may come after the dialog has opened again.
      isClosed = !dialog.open;
      if (isClosed) resolve(isDone);
    };
  });
}
