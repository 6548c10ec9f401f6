// The admin API, with the token that this tab keeps.

const TOKEN_KEY = "housegate-token";
const PATIENCE_MS = 15000;

export class Unauthorized extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const keepToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);

export const get = (route, parameters) => ask("GET", route, parameters);
export const post = (route, parameters) => ask("POST", route, parameters);

async function ask(method, route, parameters = {}) {
  const url = new URL(`../admin/${route}`, location.href);
  url.search = new URLSearchParams(Object.entries(parameters).filter(([, value]) => (value ?? "") !== ""));
  const response = await fetch(url, { method, headers: bearer(), signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) throw new Unauthorized("The gateway does not accept this token.");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function bearer() {
  try {
    return new Headers({ Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` });
  } catch {
    throw new Unauthorized("This token has characters that no token has.");
  }
}
