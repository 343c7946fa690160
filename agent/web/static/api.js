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
  let response, text;
  try {
    response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(PATIENCE) });
    text = await response.text();
  } catch {
    throw new Silence("The agent does not answer.");
  }
  if (response.status >= 500) throw new Silence("The agent does not answer.");
  if (!response.ok) throw new Refusal(response.status, text);
  return text ? JSON.parse(text) : null;
}

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`);

export const post = (path, body) =>
  request(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
