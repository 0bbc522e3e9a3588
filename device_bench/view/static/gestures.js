// Turns the pointer and the wheel into what the user means. Places are shares of an element's width, from 0 to 1.

const CLICK_PIXELS = 4;
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const PIXELS_PER_WHEEL_LINE = 30;

function placeOf(event, target) {
  const box = target.getBoundingClientRect();
  return { x: Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1), y: event.clientY - box.top };
}

// `on` has: canDraw(), select(from, to), draw(from, to), cancel(), click(place), hover(place), pan(share) and
// zoom(factor, around).
export function watchChart(surface, on) {
  let drag = null;
  const cancel = () => {
    drag = null;
    on.cancel();
  };

  surface.onpointerdown = (event) => {
    surface.setPointerCapture(event.pointerId);
    const pans = event.button !== 0 || event.shiftKey || !on.canDraw();
    drag = { pans, from: placeOf(event, surface).x, firstPixel: event.clientX, lastPixel: event.clientX };
  };
  surface.onpointermove = (event) => {
    const place = placeOf(event, surface);
    if (drag?.pans) {
      on.pan((drag.lastPixel - event.clientX) / surface.clientWidth);
      drag.lastPixel = event.clientX;
    } else if (drag) {
      on.select(drag.from, place.x);
    }
    on.hover(place);
  };
  surface.onpointerup = (event) => {
    const place = placeOf(event, surface);
    if (drag && !drag.pans) {
      if (Math.abs(event.clientX - drag.firstPixel) < CLICK_PIXELS) {
        on.click(place);
      } else {
        on.draw(drag.from, place.x);
      }
    }
    cancel();
  };
  surface.onpointercancel = cancel;
  surface.onpointerleave = () => on.hover(null);
  surface.oncontextmenu = (event) => event.preventDefault();
  addEventListener("keydown", (event) => event.key === "Escape" && cancel());

  const turn = (event) => {
    event.preventDefault();
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_PER_WHEEL_LINE;
    if (drag) {
      return;
    }
    if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
      on.pan((unit * (event.deltaX || event.deltaY)) / surface.clientWidth);
    } else {
      on.zoom(Math.exp(unit * event.deltaY * ZOOM_PER_WHEEL_PIXEL), placeOf(event, surface).x);
    }
  };
  surface.addEventListener("wheel", turn, { passive: false });
}

export function watchOverview(surface, moveTo) {
  surface.onpointerdown = (event) => {
    surface.setPointerCapture(event.pointerId);
    moveTo(placeOf(event, surface).x);
  };
  surface.onpointermove = (event) => event.buttons && moveTo(placeOf(event, surface).x);
}
