// The pages work without this.

// A double click would send a form twice, and show the failure of the second in place of the first's success.
// Disabling the button instead would leave its value out.
const SECOND_CLICK_MS = 3000;
let sentAt = -Infinity;
addEventListener("submit", (event) => {
  if (event.timeStamp - sentAt < SECOND_CLICK_MS) event.preventDefault();
  else sentAt = event.timeStamp;
});
addEventListener("pageshow", (event) => {
  if (event.persisted) sentAt = -Infinity;
});

// An application wants its answer as a POST.
document.querySelector("form[data-send]")?.submit();
