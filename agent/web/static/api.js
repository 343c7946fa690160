// Requests to the agent. The token, if one is needed, is kept until the browser's tab closes.

const PATIENCE = 4000; // ms; a pulled cable gives no error, only silence

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export class Silence extends Error {}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const keepToken = (token) => sessionStorage.setItem("token", token.trim().replace(/[^ -~]/g, "?"));

async function request(path, options = {}) {
  const headers = { ...options.headers };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  let response, body;
  try {
    response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(PATIENCE) });
    body = await response.blob();
  } catch {
    throw new Silence("The agent does not answer.");
  }
  if (response.status >= 500) throw new Silence("The agent does not answer.");
  if (!response.ok) throw new Refusal(response.status, await body.text());
  return body;
}

const parsed = async (blob) => JSON.parse((await blob.text()) || "null");

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`).then(parsed);

export const post = (path, body) =>
  request(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }).then(parsed);

// Not a plain link, which could not carry the token.
export async function download(name) {
  const href = URL.createObjectURL(await request(name));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
