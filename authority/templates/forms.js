// Only passkeys need this.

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

// Passkeys. The server's JSON has bytes in base64url.
const toBytes = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
const toText = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

function readOptions(json) {
  return JSON.parse(json, function (name, value) {
    const isBytes = name === "challenge" || (name === "id" && ("type" in this || "displayName" in this));
    if (isBytes) return toBytes(value);
    return value ?? undefined;
  });
}

function describe(credential) {
  const { id, rawId, type, response } = credential;
  const extensions = { credProps: credential.getClientExtensionResults?.().credProps };
  const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"];
  const given = parts.filter((name) => response[name]).map((name) => [name, toText(response[name])]);
  return JSON.stringify({ id, rawId: toText(rawId), type, extensions, response: Object.fromEntries(given) });
}

async function usePasskey(form) {
  const problem = form.querySelector(".problem");
  problem.hidden = true;
  try {
    const publicKey = readOptions(form.dataset.options);
    form.elements.credential.value = describe(await navigator.credentials[form.dataset.passkey]({ publicKey }));
    form.submit();
  } catch (error) {
    const isKnown = error.name === "InvalidStateError";
    problem.textContent = isKnown
      ? "That device has a passkey for this account already."
      : "No passkey was used. A security key needs a PIN or fingerprint, and some work only after your password.";
    problem.hidden = false;
  }
}

if (window.PublicKeyCredential) {
  document.querySelector("[data-without-passkeys]")?.remove();
  for (const form of document.querySelectorAll("form[data-passkey]")) {
    form.hidden = false;
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      event.stopPropagation();
      usePasskey(form);
    });
  }
}
