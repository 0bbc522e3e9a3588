// Talks to the server that served this page.

async function request(address, options) {
  let response;
  try {
    response = await fetch(address, options);
  } catch {
    throw new Error("smolk view does not answer. Start it again; every change that was shown is saved.");
  }
  const answer = await response.json();
  if (!response.ok) {
    throw new Error(answer.error);
  }
  return answer;
}

export function ask(question, fields = {}) {
  return request(`api/${question}?${new URLSearchParams(fields)}`);
}

export function tell(edit, fields) {
  const headers = { "Content-Type": "application/json" };
  return request(`api/${edit}`, { method: "POST", headers, body: JSON.stringify(fields) });
}

// Wraps a job so that calls made while it runs become one more run. A fast wheel then cannot pile up requests.
export function coalesced(job) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) {
      return;
    }
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await job();
      }
    } finally {
      isRunning = false;
    }
  };
}
