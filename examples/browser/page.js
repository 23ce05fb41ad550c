// The tokens are in cookies that this script cannot read. It only asks the browser to send them.
const authority = document.querySelector("meta[name=authority]").content;
const output = document.querySelector("output");

function account(route, body = {}) {
  return fetch(`${authority}/api/auth/${route}`, {
    method: "POST",
    credentials: "include",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
  });
}

// Tabs need no lock: those that refresh at once get the same new refresh token.
async function call(path, options) {
  const reply = await fetch(path, options);
  return reply.status === 401 && (await account("refresh")).ok ? fetch(path, options) : reply;
}

async function show(request, describe) {
  output.textContent = "";
  try {
    const reply = await request;
    const body = await reply.json();
    output.textContent = reply.ok ? describe(body) : `${body.error.code}: ${body.error.message}`;
  } catch (error) {
    output.textContent = `No answer: ${error.message}`;
  }
}

document.querySelector("form").addEventListener("submit", (event) => {
  event.preventDefault();
  const fields = Object.fromEntries(new FormData(event.target));
  show(account(event.submitter.value, fields), ({ user }) => `Signed in as ${user.email}`);
});

const onClick = (id, action) => document.getElementById(id).addEventListener("click", action);
onClick("call", () => show(call("/api/visits", { method: "POST" }), ({ user, visits }) => `Visit ${visits} by ${user}`));
onClick("refresh", () => show(account("refresh"), ({ tokens }) => `Refreshed for ${tokens.expiresIn} s`));
onClick("logout", () => show(account("logout"), () => "Signed out"));
